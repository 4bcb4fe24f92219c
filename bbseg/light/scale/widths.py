"""How wide a stack's neurites are, from the profiles across their crests.

A wide, dim neurite may stand clear of the noise only once pixels are binned. So crests are sought
in a pyramid, and each is measured at the level where it is a few pixels wide.
"""

from collections.abc import Iterator

import numpy as np

from bbseg.jit import compiled

LEVELS = 4
# Each level measures the crests that are from half this to this many of its pixels wide.
WIDEST = 5.6
# In pixels: how far a profile is followed across a crest, in depth, and along the crest.
REACH, REACH_IN_DEPTH, RUN = 8, 24, 4
# A crest rises this many deviations of the noise, and this share of the brightest light.
LEAST_RISE, LEAST_SHARE = 7.0, 0.004
# What smoothing with (1, 2, 1) adds to the square of a width at half height.
SMOOTHING = 2.77
# Thin neurites must survive binning, so only this share of the cable is under the width.
THIN_SHARE = 0.3
LEAST_CABLE_PIXELS = 100
DIRECTIONS = np.array([(0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1)])


def crests(tile: np.ndarray) -> np.ndarray:
    """The crests in a (c, z, y, x) tile, as (n, 3) rows of voxels.

    The columns are the width at half height along z, that within the slice, and the length.
    """
    found = [np.empty((0, 3))]
    for channel in tile:
        light = np.nan_to_num(channel.astype(np.float32), nan=0, posinf=0, neginf=0)
        for level, smooth in enumerate(_pyramid(light)):
            rows = _crests(smooth, *_background(smooth))
            rows = rows[(rows[:, 1] < WIDEST) & (rows[:, 1] >= WIDEST / 2 * (level > 0))]
            found.append(rows * [1, 2**level, 2**level])
    return np.concatenate(found)


def thin_widths(rows: np.ndarray) -> np.ndarray:
    """From `crests`, the (z, y, x) width in voxels of the thinner neurites; 0 if there are none."""
    if rows[:, 2].sum() < LEAST_CABLE_PIXELS:
        return np.zeros(3)
    widths = np.quantile(rows[:, :2], THIN_SHARE, 0, weights=rows[:, 2], method="inverted_cdf")
    return np.asarray(widths[[0, 1, 1]])


def _pyramid(light: np.ndarray) -> Iterator[np.ndarray]:
    for _ in range(LEVELS):
        if min(light.shape[1:]) <= 2 * REACH:
            return
        rows = light[:, :-2] + 2 * light[:, 1:-1] + light[:, 2:]
        yield rows[:, :, :-2] + 2 * rows[:, :, 1:-1] + rows[:, :, 2:]
        rows = light[:, :-1:2] + light[:, 1::2]
        light = rows[:, :, :-1:2] + rows[:, :, 1::2]


def _background(smooth: np.ndarray) -> tuple[float, float]:
    """Its level, and how far a crest must rise. Stripes and texture count as noise."""
    some = smooth[:: 1 + len(smooth) // 8, ::3, ::3]
    noise = max(np.median(np.abs(np.diff(some, axis=axis))) for axis in (1, 2))
    level = float(np.median(some))
    return level, float(max(LEAST_RISE * noise, LEAST_SHARE * (smooth.max() - level)))


@compiled()
def _crests(light: np.ndarray, level: float, least: float) -> np.ndarray:
    found, (depth, height, width) = [(0.0, 0.0, 0.0)], light.shape
    for z in range(depth):
        for y in range(REACH, height - REACH):
            for x in range(REACH, width - REACH):
                peak = light[z, y, x]
                if peak <= level + least or peak < light[max(z - 1, 0), y, x]:
                    continue
                if peak < light[min(z + 1, depth - 1), y, x]:
                    continue
                thinnest, half, runs_on = np.inf, 0.0, False
                for step in DIRECTIONS:
                    base = _base(light, y, x, z, step)
                    if peak - base > max(least, (peak - level) / 2):
                        across = _span(light, (z, y, x), step, (peak + base) / 2, REACH)
                        across *= np.hypot(step[1], step[2])
                        if across < thinnest:
                            thinnest, half = across, (peak + base) / 2
                            runs_on = _least_rise(light[z], y, x, step) > peak - half
                if runs_on:
                    deep = _span(light, (z, y, x), np.array([1, 0, 0]), half, REACH_IN_DEPTH)
                    found.append((deep, np.sqrt(max(thinnest**2 - SMOOTHING, 1)), 1.0))
    return np.array(found)[1:]


@compiled()
def _base(light: np.ndarray, y: int, x: int, z: int, step: np.ndarray) -> float:
    """The higher of the valleys on both sides, or the voxel's own light if it is no peak."""
    peak, dy, dx = light[z, y, x], step[1], step[2]
    before = after = peak
    if peak >= max(light[z, y - dy, x - dx], light[z, y + dy, x + dx]):
        for k in range(1, REACH + 1):
            before = min(before, light[z, y - k * dy, x - k * dx])
            after = min(after, light[z, y + k * dy, x + k * dx])
    return float(max(before, after))


@compiled()
def _least_rise(plane: np.ndarray, y: int, x: int, across: np.ndarray) -> float:
    """Of a crest over its flanks, along a stretch. A speck or a streak of noise soon ends."""
    dy, dx, least = across[1], across[2], np.inf
    for k in range(-RUN, RUN + 1):
        j, i = y + k * dx, x - k * dy
        crest = max(plane[j, i], plane[j + dy, i + dx], plane[j - dy, i - dx])
        flank = max(plane[j + RUN * dy, i + RUN * dx], plane[j - RUN * dy, i - RUN * dx])
        least = min(least, crest - flank)
    return least


@compiled()
def _span(
    light: np.ndarray, at: tuple[int, int, int], step: np.ndarray, half: float, reach: int
) -> float:
    """How many steps the light stays above `half`, to both sides of a voxel."""
    total = 0.0
    for sign in (-1, 1):
        last = light[at]
        for k in range(sign, sign * (reach + 1), sign):
            z = at[0] + k * step[0]
            if not 0 <= z < len(light):
                break
            value = light[z, at[1] + k * step[1], at[2] + k * step[2]]
            if value < half:
                total += (last - half) / (last - value)
                break
            total, last = total + 1, value
    return total
