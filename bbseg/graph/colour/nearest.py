"""Nearest neighbours in colour."""

import numpy as np
from scipy.spatial import KDTree

from bbseg.graph.colour.spread import squared_distances

# Searching a k-d tree in more dimensions costs as much as comparing all pairs.
TREE_DIMENSIONS = 6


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
