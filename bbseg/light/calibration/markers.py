"""Channels beside the dyes: copies of another, puncta, and what a marker bleeds into a dye."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bbseg.light.calibration.noise import STANDS_OUT

# Two channels are one if even their finest detail, which is noise, correlates so well, and no
# voxel is further than a grey level or this share of the range from the line that relates them.
SAME_DETAIL, SAME_VALUE = 0.5, 0.02
# Spots are lit from this share of their usual peak. One that is longer, in voxels, is a neurite.
SPOT_LEVEL, LONGEST_SPOT = 0.6, 20
# Puncta are so many, and under this share of their light is in neurites. Beads come in rows: more
# than the last share of them lie between their two nearest neighbours.
FEWEST_SPOTS, IN_NEURITES, IN_ROWS = 100, 0.03, 0.2
LEAST_BLEED = 0.02


def repeats(tiles: list[np.ndarray], channels: list[int]) -> Iterator[int]:
    """Those of the `channels` that only repeat one with as much range, as in grey saved as RGB."""
    values = np.hstack([tile[channels].reshape(len(channels), -1) for tile in tiles[:8]])
    values = values[:, np.isfinite(values).all(axis=0)].astype(np.float32)
    if values.shape[1] < 3:
        return
    with np.errstate(invalid="ignore", divide="ignore"):
        alike = np.corrcoef(np.sign(np.diff(values[:, :: max(values.size // 10**6, 1)])))
    ranges, kept = np.ptp(values, axis=1), list[int]()
    for k in np.argsort(-ranges, kind="stable").tolist():
        pairs = ((values[other], values[k]) for other in kept if alike[k, other] > SAME_DETAIL)
        misfits = (np.abs(b - np.polyval(np.polyfit(a[::5], b[::5], 1), a)).max() for a, b in pairs)
        if any(misfit <= max(SAME_VALUE * ranges[k], 1 * (ranges[k] > 20)) for misfit in misfits):
            yield channels[k]
        else:
            kept.append(k)


def shows_only_spots(tiles: list[np.ndarray]) -> bool:
    """Whether smoothed (z, y, x) `tiles` of one channel, in deviations, show scattered puncta."""
    tiles = [tile for tile in tiles[:12] if min(tile.shape[1:]) > LONGEST_SPOT]
    tops = [tile[(tile > STANDS_OUT) & (tile == ndimage.maximum_filter(tile, 3))] for tile in tiles]
    if sum(map(len, tops)) < FEWEST_SPOTS:
        return False
    level, long, lit, between = max(SPOT_LEVEL * np.median(np.concatenate(tops)), 2), 0, 0, []
    for tile in tiles:
        labels = ndimage.label(tile > level, np.ones((3, 3, 3)))[0]
        ends = np.array([[(s.start, s.stop) for s in box] for box in ndimage.find_objects(labels)])
        if len(ends) > 3:
            sizes, places = np.bincount(labels.ravel())[1:], ends.mean(axis=2)
            long += sizes[np.linalg.norm(np.diff(ends)[..., 0], axis=1) > LONGEST_SPOT].sum()
            lit += sizes.sum()
            ways = places[KDTree(places).query(places, [2, 3])[1]] - places[:, None]
            ways /= np.linalg.norm(ways, axis=2, keepdims=True).clip(1e-9)
            between += ((ways[:, 0] * ways[:, 1]).sum(axis=1) < -0.8).tolist()
    return bool(
        len(between) >= FEWEST_SPOTS and long < IN_NEURITES * lit and np.mean(between) < IN_ROWS
    )


def bleed_of(light: list[np.ndarray], marker: int) -> np.ndarray:
    """The share of a marker's light that each channel sees, from (c, z, y, x) tiles of `light`
    above the background. Most of what the marker shows is in no neuron."""
    smooth = np.hstack([ndimage.uniform_filter(t, (1, 1, 3, 3)).reshape(len(t), -1) for t in light])
    bright = smooth[:, smooth[marker] > max(np.quantile(smooth[marker], 0.999) / 2, 0)]
    if not bright.size:
        return np.zeros(len(smooth))
    low, usual = np.quantile(bright / bright[marker], (0.1, 0.5), axis=1)
    return np.where((usual > LEAST_BLEED) & (low > 0), usual, 0)


def without_bleed(
    image: np.ndarray, channels: Sequence[int] | np.ndarray, bleed: np.ndarray, level: np.ndarray
) -> list[np.ndarray]:
    """These `channels` of a (c, z, y, x) image, whose rows of `bleed` are given."""
    found = [image[c] for c in channels]
    for k, marker in np.argwhere(bleed).tolist():
        light = np.nan_to_num(image[marker].astype(np.float32) - np.float32(level[marker]))
        found[k] = found[k] - np.float32(bleed[k, marker]) * light
    return found
