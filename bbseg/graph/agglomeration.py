"""Growing nodes by merging, surest pairs first."""

from collections.abc import Callable

import numpy as np

from bbseg.graph.tables import Graph
from bbseg.kernels.groups import best_rows
from bbseg.kernels.unions import numbered

MOST_ROUNDS = 40
# An edge that costs this many times the limit is set aside until the next limit.
HOPELESS = 2.0


def agglomerate(
    graph: Graph, cost: Callable[[Graph], np.ndarray], limits: list[float]
) -> tuple[Graph, np.ndarray]:
    """Merge along edges that cost less than each of `limits` in turn. Also gives each node's group.

    In a round, nodes join their cheapest neighbour if it is larger and stays put. Costs are then
    taken anew from the merged nodes, so a chain of small steps cannot lead far in colour.
    """
    groups = np.arange(len(graph))
    for limit in limits:
        step = _merge_below(graph, cost, limit)
        graph, groups = graph.contracted(step), step[groups]
    return graph, groups


def _merge_below(graph: Graph, cost: Callable[[Graph], np.ndarray], limit: float) -> np.ndarray:
    # Each round works on the nodes that may still merge. `names` are their rows at the start.
    parent, names = np.arange(len(graph), dtype=np.int32), np.arange(len(graph))
    for _ in range(MOST_ROUNDS):
        costs = cost(graph)
        if not (cheap := costs < limit).any():
            break
        target = _stars(graph.edges[cheap], costs[cheap], graph.voxels)
        parent[names] = names[target]
        hopeful = costs < HOPELESS * limit
        pairs = target[graph.edges[hopeful]]
        active = np.zeros(len(graph), bool)
        active[pairs[pairs[:, 0] != pairs[:, 1]]] = True
        graph = graph.with_edges(hopeful)
        graph = graph.contracted(np.where(active, np.cumsum(active) - 1, -1)[target])
        names = names[active]
    return np.asarray(numbered(parent))


def _stars(edges: np.ndarray, costs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each node, the node that it joins, or itself."""
    arcs = np.stack([edges, edges[:, ::-1]], axis=1).reshape(-1, 2)
    # Ties go to the first edge from both ends, so the cheapest edge of all is always taken.
    node, best = arcs[best_rows(arcs[:, 0], -np.repeat(costs, 2))].T
    smaller = (sizes[node] < sizes[best]) | ((sizes[node] == sizes[best]) & (node > best))
    target = np.arange(len(sizes))
    target[node[smaller]] = best[smaller]
    return np.where(target[target] == target, target, np.arange(len(sizes)))
