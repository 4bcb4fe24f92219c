"""Subdivision of supervoxels by colour (the supplement's algorithm 1)."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.groups import count_of, extremes, renumbered, sums
from bbseg.kernels.neighbours import Cloud, among, connected_regions
from bbseg.kernels.vectors import greatest

KMEANS_ROUNDS = 3


def subdivide(
    cloud: Cloud, labels: np.ndarray, colours: np.ndarray, most_range: float, least_voxels: int
) -> np.ndarray:
    """Halve supervoxels by colour until no channel of one spans `most_range`.

    Those under `least_voxels` stay whole. Labels are numbered from 0, and each is connected.
    """
    labels, rows = labels.copy(), np.arange(len(labels))
    cloud = cloud._replace(rows=cloud.rows.copy())
    while True:
        groups = renumbered(labels[rows])
        low, high = extremes(groups, colours, count_of(groups))
        mixed = (greatest(high - low) >= most_range) & (np.bincount(groups) >= least_voxels)
        if not len(left := np.flatnonzero(mixed[groups])):
            return renumbered(labels)
        cloud, rows, groups, colours = among(cloud, left), rows[left], groups[left], colours[left]
        widest = (high - low).argmax(axis=1)
        middle = (low + high)[np.arange(len(low)), widest] / 2
        side = colours[np.arange(len(rows)), widest[groups]] > middle[groups]
        halves = (2 * groups + side).astype(np.int32)
        for _ in range(KMEANS_ROUNDS):
            sizes = np.bincount(halves, minlength=2 * len(low)).clip(1)
            _take_sides(halves, colours, sums(halves, colours, len(sizes)) / sizes[:, None])
        labels[rows] = count_of(labels) + connected_regions(cloud, halves)


@compiled()
def _take_sides(halves: np.ndarray, colours: np.ndarray, centres: np.ndarray) -> None:
    """Move each row to the nearer of its group's `halves`: twice the group, plus 0 or 1."""
    for row in range(len(halves)):
        lower, along = halves[row] // 2 * 2, 0.0
        for c in range(colours.shape[1]):
            first, second = centres[lower, c], centres[lower + 1, c]
            along += (colours[row, c] - (first + second) / 2) * (second - first)
        halves[row] = lower + (along > 0)
