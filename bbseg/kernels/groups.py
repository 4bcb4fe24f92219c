"""Sums and extremes of rows by group."""

import numpy as np

from bbseg.jit import compiled


def count_of(groups: np.ndarray) -> int:
    """How many groups there are, if they are numbered from 0."""
    return int(groups.max()) + 1 if groups.size else 0


def renumbered(groups: np.ndarray) -> np.ndarray:
    """Small numbers of groups, without gaps: `np.unique`'s inverse, but with no sorting."""
    return np.asarray(np.cumsum(np.bincount(groups) > 0, dtype=np.int32)[groups] - 1)


def sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The float64 sum of the rows of `values`, (n,) or (n, k), in each of `count` groups."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(np.float64)
    return np.asarray(_sums(groups.astype(np.int32), np.ascontiguousarray(values, float), count))


@compiled(boundscheck=True)
def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    total = np.zeros((count, values.shape[1]))
    for row, group in enumerate(groups):
        for k in range(values.shape[1]):
            total[group, k] += values[row, k]
    return total


def extremes(groups: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The float32 least and greatest of each column of (n, k) `values` in each group."""
    low, high = (np.full((count, values.shape[1]), end, np.float32) for end in (np.inf, -np.inf))
    _extremes(groups.astype(np.int32), np.ascontiguousarray(values, np.float32), low, high)
    return low, high


@compiled()
def _extremes(groups: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    for row, group in enumerate(groups):
        for k in range(values.shape[1]):
            low[group, k] = min(low[group, k], values[row, k])
            high[group, k] = max(high[group, k], values[row, k])


def best_rows(groups: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The row with the highest score in each group that occurs; the first of equals."""
    count, scores = count_of(groups), np.ascontiguousarray(scores, np.float64)
    rows = _best_rows(groups.astype(np.int64), scores, count)
    return np.asarray(rows[rows >= 0])


@compiled()
def _best_rows(groups: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    best = np.full(count, -1)
    for row, group in enumerate(groups):
        if best[group] < 0 or scores[row] > scores[best[group]]:
            best[group] = row
    return best


@compiled()
def greatest_of_others(groups: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """For each row, the greatest of the `values` of the other rows of its group, or `least`."""
    count = groups.max() + 1 if len(groups) else 0
    best, second, found = np.full(count, least), np.full(count, least), np.empty(len(groups))
    for row, group in enumerate(groups):
        second[group] = max(second[group], min(values[row], best[group]))
        best[group] = max(best[group], values[row])
    for row, group in enumerate(groups):
        found[row] = second[group] if values[row] == best[group] else best[group]
    return found
