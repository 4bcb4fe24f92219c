"""Noise that grows with brightness.

A voxel u deviations above the background has the variance 1 + slope * u.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bbseg.light.calibration.tiles import boxes

# Fewer bright patches than this say nothing about shot noise.
FEWEST_PATCHES = 100


def shot_slopes(signals: Sequence[np.ndarray]) -> np.ndarray:
    """Each channel's slope, from the finest detail in tiles of light in deviations."""
    means, details = [], []
    for tile in signals:
        if min(tile.shape[2:]) < 2:
            continue
        patches = boxes(tile, (2, 2, 2)).reshape(len(tile), -1, 8 if tile.shape[1] > 1 else 4)
        signs = np.array([1, -1, -1, 1, -1, 1, 1, -1][: patches.shape[-1]], np.float32)
        mean = patches.mean(-1).T
        lit = mean.max(axis=1) > 4
        means.append(mean[lit].clip(0))
        details.append((patches[:, lit] @ signs).T / np.sqrt(len(signs)))
    shot = np.zeros(len(signals[0]))
    if not means:
        return shot
    mean, detail = np.concatenate(means), np.concatenate(details)
    every = len(mean) // 20000 + 1
    mean, detail = mean[::every], detail[::every]
    for c in range(len(shot)):
        lit = mean[:, c] > 4
        if lit.sum() >= FEWEST_PATCHES:
            shot[c] = _fit_shot(mean[lit, c, None], detail[lit, c, None])
    # Edges pass for noise in one channel alone, but they change all channels in proportion.
    live = mean.any(axis=0)
    coloured = (mean > 4).sum(axis=1) > 1
    if coloured.sum() >= FEWEST_PATCHES:
        shot = np.minimum(shot, _fit_shot(mean[coloured][:, live], detail[coloured][:, live]))
    return shot


def _fit_shot(mean: np.ndarray, detail: np.ndarray) -> float:
    """The slope at which whitened detail, less its part along the colour, is chi-squared."""
    several = mean.shape[1] > 1
    expected = special.chdtri(mean.shape[1] - several, 0.5)
    low, high = 0.0, 16.0
    for _ in range(12):
        slope = (low + high) / 2
        deviation = np.sqrt(1 + slope * mean)
        white, colour = detail / deviation, mean / deviation
        power = (white**2).sum(axis=1)
        if several:
            power -= (white * colour).sum(axis=1) ** 2 / (colour**2).sum(axis=1)
        low, high = (slope, high) if np.median(power) > expected else (low, slope)
    return low
