"""Sums and extremes of rows by group."""

import numpy as np

from bbseg.jit import compiled


def count_of(groups: np.ndarray) -> int:
    """How many groups there are, if they are numbered from 0."""
    return int(groups.max(initial=-1)) + 1


def sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The float64 sum of the rows of `values`, (n,) or (n, k), in each of `count` groups."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(np.float64)
    return np.stack([sums(groups, column, count) for column in values.T], axis=1)


def extremes(groups: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The float32 least and greatest of each column of (n, k) `values` in each group."""
    low, high = _extremes(groups.astype(np.int32), np.ascontiguousarray(values, np.float32), count)
    return low, high


@compiled()
def _extremes(groups: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    low = np.full((count, values.shape[1]), np.inf, np.float32)
    high = np.full((count, values.shape[1]), -np.inf, np.float32)
    for row, group in enumerate(groups):
        for k in range(values.shape[1]):
            low[group, k] = min(low[group, k], values[row, k])
            high[group, k] = max(high[group, k], values[row, k])
    return low, high


def best_rows(groups: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The row with the highest score in each group that occurs; the first of equals."""
    order = np.lexsort((-scores, groups))
    return order[np.flatnonzero(np.diff(groups[order].astype(np.int64), prepend=-1))]
