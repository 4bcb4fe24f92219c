"""The affinity matrix: the paper's three edge sets, weighted by colour."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bbseg.graph.colour import squared_distances

# An unreliable supervoxel is given this many edges (the paper's kmin).
LEAST_EDGES = 5
# Searching a k-d tree in more dimensions costs as much as comparing all pairs.
TREE_DIMENSIONS = 6
# Keeps a supervoxel of an odd colour tied to its neighbours.
LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Nodes:
    """An edge weighs exp(-d² / (variance_i + variance_j)) for a distance d between features."""

    features: np.ndarray  # (n, k)
    neighbour_features: np.ndarray  # (n, k) used instead along spatial edges
    variances: np.ndarray  # (n,)
    reliable: np.ndarray  # (n,)
    spatial: np.ndarray  # (m, 2)
    loops: np.ndarray  # (n,) each node's affinity to itself
    colour_radius: float  # reliable nodes are joined within this distance (the paper's εc)...
    colour_edges: int  # ...to at most this many others, so that edges grow linearly

    @classmethod
    def of(cls, table: dict[str, Any]) -> "Nodes":
        return cls(**{name: column[()] for name, column in table.items()})


def affinity_rows(nodes: Nodes, start: int, stop: int) -> sparse.csr_array:
    """The edges that nodes `start` to `stop` choose. The affinity adds those that choose them."""
    count, rows = len(nodes.features), np.arange(start, stop)
    spatial = nodes.spatial[(nodes.spatial[:, 0] >= start) & (nodes.spatial[:, 0] < stop)]
    reliable = np.flatnonzero(nodes.reliable)
    own = rows[nodes.reliable[rows]]
    coloured = nearest(nodes.features, own, reliable, nodes.colour_edges, nodes.colour_radius)

    lacking = LEAST_EDGES - np.bincount(nodes.spatial.ravel(), minlength=count)
    lonely = rows[~nodes.reliable[rows] & (lacking[rows] > 0)] if nodes.colour_edges else rows[:0]
    spare = nearest(nodes.features, lonely, np.arange(count), LEAST_EDGES)
    rank = np.arange(len(spare)) - np.searchsorted(spare[:, 0], spare[:, 0])
    coloured = np.concatenate([coloured, spare[rank < lacking[spare[:, 0]]]])

    def matrix(pairs: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        places = (pairs[:, 0] - start).astype(np.int32), pairs[:, 1].astype(np.int32)
        return sparse.csr_array((weights, places), shape=(stop - start, count))

    def weighted(pairs: np.ndarray, features: np.ndarray) -> sparse.csr_array:
        squared = squared_distances(features, *pairs.T)
        return matrix(pairs, np.exp(-squared / nodes.variances[pairs].sum(1)).clip(LEAST_WEIGHT))

    edges = weighted(spatial, nodes.neighbour_features).maximum(weighted(coloured, nodes.features))
    return edges + matrix(np.column_stack([rows, rows]), nodes.loops[rows])


def nearest(
    features: np.ndarray, rows: np.ndarray, among: np.ndarray, most: int, radius: float = np.inf
) -> np.ndarray:
    """(m, 2) pairs of each of `rows` and up to `most` others of `among`, nearest first."""
    if not (most and len(rows) and len(among)):
        return np.empty((0, 2), np.int64)
    found = nearest_points(features[among], features[rows], most + 1)
    pairs = np.column_stack([np.repeat(rows, found.shape[1]), among[found.ravel()]])
    others = (pairs[:, 0] != pairs[:, 1]).reshape(found.shape)
    pairs = pairs[(others & (others.cumsum(axis=1) <= most)).ravel()]
    if np.isfinite(radius):
        return pairs[squared_distances(features, *pairs.T) < radius**2]
    return pairs


def nearest_points(points: np.ndarray, queries: np.ndarray, most: int) -> np.ndarray:
    """For each query, the rows of the nearest `most` points, or of all if there are fewer."""
    if points.shape[1] > TREE_DIMENSIONS and len(points) > 1000:
        axes = np.linalg.eigh(np.cov(points.T))[1][:, -TREE_DIMENSIONS:]
        points, queries = points @ axes, queries @ axes
    ranks = np.arange(1, min(most, len(points)) + 1)
    return np.asarray(KDTree(points).query(queries, ranks)[1])
