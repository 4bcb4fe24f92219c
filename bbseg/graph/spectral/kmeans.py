"""Weighted k-means over points that lie in partitions."""

from itertools import pairwise

import numpy as np

from bbseg.graph.spectral.partitions import Tasks
from bbseg.kernels.groups import count_of, sums

MOST_ROUNDS = 30


def kmeans(
    tasks: Tasks, bounds: np.ndarray, points: np.ndarray, weights: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Improve the `labels` (from 0) of `points`, which are sent out in slices at `bounds`."""
    weighted = weights[:, None] * np.column_stack([np.ones(len(points)), points])
    parts = [tasks.submit(np.asarray, weighted[a:b]) for a, b in pairwise(bounds) if a < b]
    totals = sums(labels, weighted, count_of(labels))
    for _ in range(MOST_ROUNDS):
        before = totals
        totals = np.sum(tasks.gather([tasks.submit(_totals, part, totals) for part in parts]), 0)
        if np.abs(totals - before)[:, 0].sum() < 1e-5 * weights.sum():
            break
    return np.concatenate(tasks.gather([tasks.submit(_nearest, part, totals) for part in parts]))


def _nearest(weighted: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Rows of both arrays are a weight, then weighted coordinates."""
    means = totals[:, 1:] / totals[:, :1].clip(1e-12)
    halves = np.where(totals[:, 0] > 0, (means**2).sum(axis=1) / 2, np.inf)
    return np.asarray((weighted[:, 1:] @ means.T / weighted[:, :1] - halves).argmax(axis=1))


def _totals(weighted: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return sums(_nearest(weighted, totals), weighted, len(totals))
