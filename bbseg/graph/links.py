"""Links over the gaps that dim stretches and crossings leave in a neurite."""

import numpy as np
from scipy.spatial import KDTree

from bbseg.graph.tables import Graph, distinct_edges
from bbseg.groups import best_rows

NEAREST = 16
# A link at right angles to an end counts as this many times its length.
TURN = 3.0
BATCH_NODES = 4_000


def gap_links(graph: Graph, gap_voxels: float, cautious: bool) -> np.ndarray:
    """(m, 2) pairs in which an end of one node points at the other, at most a gap away.

    With `cautious`, for when no colour will vet the links, only two ends that choose each other
    are linked. An end that a touching node continues chooses that node.
    """
    count, (directions, variances) = len(graph), graph.axes
    half = directions * np.sqrt(3 * variances[:, -1:])  # of a rod with this variance
    points = np.concatenate([graph.centres + half, graph.centres - half, graph.centres])
    # A round node, such as a cell body, points nowhere.
    directions = directions * (variances[:, -1:] > 2 * variances[:, -2:-1])
    outward, tree = np.concatenate([directions, -directions]), KDTree(points)

    def links_from(ends: np.ndarray) -> np.ndarray:
        apart, found = tree.query(points[ends], NEAREST, distance_upper_bound=gap_voxels)
        row, rank = np.nonzero(np.isfinite(apart) & ((found - ends[:, None]) % max(count, 1) > 0))
        end, target, apart = ends[row], found[row, rank], apart[row, rank]
        ahead = np.einsum("ij,ij->i", points[target] - points[end], outward[end])
        length = apart + (TURN - 1) * (apart - ahead)
        chosen = np.flatnonzero(length < gap_voxels)
        if cautious:
            chosen = chosen[best_rows(end[chosen], -length[chosen])]
        return np.column_stack([end[chosen], target[chosen]])

    batches = np.array_split(np.arange(2 * count), 1 + count // BATCH_NODES)
    pairs = np.concatenate([links_from(ends) for ends in batches])
    if cautious:
        choice = np.full(len(points), -1)
        choice[pairs[:, 0]] = pairs[:, 1]
        pairs = pairs[choice[pairs[:, 1]] == pairs[:, 0]]
    return distinct_edges(pairs % max(count, 1), np.ones(len(pairs)), count)[0].astype(np.int32)
