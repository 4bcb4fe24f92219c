"""Subdivision of supervoxels by colour (the supplement's algorithm 1)."""

import numpy as np

from bbseg.kernels.groups import count_of, extremes, sums
from bbseg.voxels.neighbours import Cloud, connected_regions

KMEANS_ROUNDS = 3


def subdivide(
    cloud: Cloud, labels: np.ndarray, colours: np.ndarray, most_range: float, least_voxels: int
) -> np.ndarray:
    """Halve supervoxels by colour until no channel of one spans `most_range`.

    Those under `least_voxels` stay whole. The result is numbered from 0, each label connected.
    """
    labels = connected_regions(cloud, labels)
    rows = np.arange(len(labels))
    while True:
        known, groups = np.unique(labels[rows], return_inverse=True)
        low, high = extremes(groups, colours[rows], len(known))
        mixed = ((high - low).max(axis=1) >= most_range) & (np.bincount(groups) >= least_voxels)
        rows, groups = rows[mixed[groups]], groups[mixed[groups]]
        if not len(rows):
            return np.asarray(np.unique(labels, return_inverse=True)[1], np.int32)
        widest = (high - low).argmax(axis=1)[groups]
        side = colours[rows, widest] > (low[groups, widest] + high[groups, widest]) / 2
        halves = _two_means(groups, side, colours[rows])
        labels[rows] = count_of(labels) + _regions_among(cloud, rows, halves)


def _two_means(groups: np.ndarray, side: np.ndarray, colours: np.ndarray) -> np.ndarray:
    count = 2 * count_of(groups)
    for _ in range(KMEANS_ROUNDS):
        halves = 2 * groups + side
        centres = sums(halves, colours, count) / np.bincount(halves, None, count).clip(1)[:, None]
        towards, middle = centres[1::2] - centres[::2], (centres[1::2] + centres[::2]) / 2
        side = np.einsum("ij,ij->i", colours - middle[groups], towards[groups]) > 0
    return np.asarray(2 * groups + side, np.int32)


def _regions_among(cloud: Cloud, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    places = cloud.places[rows]
    lookup = np.full_like(cloud.rows, -1)
    lookup[places] = np.arange(len(rows))
    return np.asarray(connected_regions(Cloud(places, lookup, cloud.steps), labels))
