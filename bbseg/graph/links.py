"""Links over the gaps that dim stretches and crossings leave in a neurite."""

import numpy as np
from scipy.spatial import KDTree

from bbseg.graph.tables import Graph

NEAREST = 16
# A link at right angles to an end counts as this many times its length.
TURN = 3.0


def gap_links(graph: Graph, gap_voxels: float) -> np.ndarray:
    """(m, 2) pairs in which an end of the first node points at the second, at most a gap away."""
    directions, variances = graph.axes
    half = directions * np.sqrt(3 * variances[:, -1:])  # of a rod with this variance
    ends = np.concatenate([graph.centres + half, graph.centres - half])
    points = np.concatenate([ends, graph.centres])
    apart, found = KDTree(points).query(ends, NEAREST, distance_upper_bound=gap_voxels)
    end, rank = np.nonzero(np.isfinite(apart))
    target, apart = found[end, rank], apart[end, rank]
    outward = np.concatenate([directions, -directions])[end]
    ahead = np.einsum("ij,ij->i", points[target] - ends[end], outward)
    node = end % max(len(graph), 1)
    # A round node, such as a cell body, points nowhere.
    ahead *= (variances[:, -1] > 2 * variances[:, -2])[node]
    pairs = np.column_stack([node, target % max(len(graph), 1)])
    return pairs[(apart + (TURN - 1) * (apart - ahead) < gap_voxels) & (pairs[:, 0] != pairs[:, 1])]
