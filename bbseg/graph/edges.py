"""Edges as pairs of nodes, each pair once, and as a matrix."""

import numpy as np
from scipy import sparse

from bbseg.jit import compiled
from bbseg.kernels.groups import sums


def adjacency(pairs: np.ndarray, count: int, weights: np.ndarray | float = 1) -> sparse.csr_array:
    """The symmetric (count, count) matrix with a weight for each of the (m, 2) `pairs`."""
    arcs = np.concatenate([pairs, pairs[:, ::-1]]).astype(np.int32)
    values = np.tile(np.broadcast_to(weights, len(pairs)).astype(float), 2)
    return sparse.csr_array((values, tuple(arcs.T)), shape=(count, count))


def distinct_edges(
    pairs: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of different nodes once, with the sums of its (m, k) `weights`."""
    edges, rows = number_edges(np.ascontiguousarray(pairs, np.int32), count)
    return edges, sums(rows + 1, weights, len(edges) + 1)[1:]


@compiled()
def number_edges(pairs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct edges of int32 `pairs`, lower node first, and each pair's row among them.

    Loops and pairs with a -1 are dropped, and have the row -1. It takes linear time.
    """
    starts = np.zeros(count + 2, np.int64)
    for a, b in pairs:
        if a != b and min(a, b) >= 0:
            starts[min(a, b) + 2] += 1
    starts = np.cumsum(starts)
    order = np.empty(starts[-1], np.int64)
    for n, (a, b) in enumerate(pairs):
        if a != b and min(a, b) >= 0:
            order[starts[min(a, b) + 1]] = n
            starts[min(a, b) + 1] += 1
    edges, rows = np.empty((len(order), 2), np.int32), np.full(len(pairs), -1, np.int32)
    slot, used = np.full(count, -1, np.int32), 0
    for n in order:
        low, high = min(pairs[n, 0], pairs[n, 1]), max(pairs[n, 0], pairs[n, 1])
        if slot[high] < 0 or edges[slot[high], 0] != low:
            edges[used, 0], edges[used, 1], slot[high] = low, high, used
            used += 1
        rows[n] = slot[high]
    return edges[:used].copy(), rows
