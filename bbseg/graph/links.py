"""Links over the gaps that dim stretches and crossings leave in a neurite."""

import numpy as np
from scipy.spatial import KDTree

from bbseg.graph.tables import Graph
from bbseg.groups import best_rows

NEAREST = 16
# A link at right angles to an end counts as this many times its length.
TURN = 3.0


def gap_links(graph: Graph, gap_voxels: float, cautious: bool) -> np.ndarray:
    """(m, 2) pairs in which an end of the first node points at the second, at most a gap away.

    With `cautious`, for when no colour will vet the links, only two ends that choose each other
    are linked. An end that a touching node continues chooses that node.
    """
    count, (directions, variances) = max(len(graph), 1), graph.axes
    half = directions * np.sqrt(3 * variances[:, -1:])  # of a rod with this variance
    ends = np.concatenate([graph.centres + half, graph.centres - half])
    points = np.concatenate([ends, graph.centres])
    apart, found = KDTree(points).query(ends, NEAREST, distance_upper_bound=gap_voxels)
    end, rank = np.nonzero(
        np.isfinite(apart) & (found % count != np.arange(len(ends))[:, None] % count)
    )
    target, apart = found[end, rank], apart[end, rank]
    outward = np.concatenate([directions, -directions])[end]
    ahead = np.einsum("ij,ij->i", points[target] - ends[end], outward)
    # A round node, such as a cell body, points nowhere.
    ahead *= (variances[:, -1] > 2 * variances[:, -2])[end % count]
    length = apart + (TURN - 1) * (apart - ahead)
    chosen = np.flatnonzero(length < gap_voxels)
    if cautious:
        chosen = chosen[best_rows(end[chosen], -length[chosen])]
        choice = np.full(len(points), -1)
        choice[end[chosen]] = target[chosen]
        chosen = chosen[choice[target[chosen]] == end[chosen]]
    return np.column_stack([end[chosen], target[chosen]]) % count
