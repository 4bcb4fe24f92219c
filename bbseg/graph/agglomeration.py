"""Growing nodes by merging, surest pairs first."""

from collections.abc import Callable

import numpy as np

from bbseg.graph.tables import Graph
from bbseg.groups import best_rows

MOST_ROUNDS = 40


def agglomerate(
    graph: Graph, cost: Callable[[Graph], np.ndarray], limits: list[float]
) -> tuple[Graph, np.ndarray]:
    """Merge along edges that cost less than each of `limits` in turn. Also gives each node's group.

    In a round, nodes join their cheapest neighbour if it is larger and stays put. Costs are then
    taken anew from the merged nodes, so a chain of small steps cannot lead far in colour.
    """
    groups = np.arange(len(graph))
    costs = cost(graph)
    for limit in limits:
        for _ in range(MOST_ROUNDS):
            cheap = np.flatnonzero(costs < limit)
            if not len(cheap):
                break
            step = _stars(graph.edges[cheap], costs[cheap], graph.voxels)
            graph, groups = graph.contracted(step), step[groups]
            costs = cost(graph)
    return graph, groups


def _stars(edges: np.ndarray, costs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    arcs = np.concatenate([edges, edges[:, ::-1]])
    # Ties go to the first edge from both ends, so the cheapest edge of all is always taken.
    rank = np.argsort(np.argsort(costs, kind="stable"))
    node, best = arcs[best_rows(arcs[:, 0], -np.tile(rank, 2))].T
    smaller = (sizes[node] < sizes[best]) | ((sizes[node] == sizes[best]) & (node > best))
    target = np.arange(len(sizes))
    target[node[smaller]] = best[smaller]
    target = np.where(target[target] == target, target, np.arange(len(sizes)))
    return np.unique(target, return_inverse=True)[1]
