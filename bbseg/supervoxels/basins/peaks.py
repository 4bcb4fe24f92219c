"""A basin around each peak of the light, so that it spans its neurite from side to side.

Each voxel climbs to the neighbour with most light of its own hue. So a dim neurite has peaks of its
own beside a bright one of another colour. A basin that reaches far is cut across, so that the
basins' centres trace their neurite's centre line.
"""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.groups import best_rows
from bbseg.kernels.neighbours import Cloud, connected_regions
from bbseg.kernels.unions import find, numbered
from bbseg.kernels.vectors import lengths

# A basin is cut at the first of these distances from its peak, and then in steps of the second.
FIRST_CUT, NEXT_CUT = 4.0, 5.0


def peak_basins(cloud: Cloud, colours: np.ndarray, depth: float) -> np.ndarray:
    """Numbered from 0. A peak that rises less than `depth` over a pass joins the higher one."""
    light = lengths(colours)
    peaks = _climb(cloud, colours, light)
    passes = _high_passes(cloud, colours, light, peaks, depth)
    ends, heights = passes[:, :2].astype(np.int32), passes[:, 2].astype(np.float32)
    order = np.argsort(-heights, kind="stable")
    return np.asarray(_joined(peaks, light, ends[order], heights[order] + depth))


def short_basins(cloud: Cloud, voxels: np.ndarray, colours: np.ndarray, depth: float) -> np.ndarray:
    """The `peak_basins`, cut in shells around their peaks. `voxels` are the rows' (n, 3) places."""
    basins = peak_basins(cloud, colours, depth)
    away = lengths(voxels - voxels[best_rows(basins, lengths(colours))].take(basins, axis=0))
    shells = ((away + NEXT_CUT - FIRST_CUT) / NEXT_CUT).astype(np.int32) % 2
    return np.asarray(connected_regions(cloud, 2 * basins + shells))


@compiled(_nrt=False)
def _in_hue_of(row: int, other: int, colours: np.ndarray, light: np.ndarray) -> np.float32:
    """The light that `other` has in the hue of `row`."""
    total = np.float32(0)
    for c in range(colours.shape[1]):
        total += colours[row, c] * colours[other, c]
    return total / light[row]


@compiled()
def _climb(cloud: Cloud, colours: np.ndarray, light: np.ndarray) -> np.ndarray:
    """The row of each row's peak."""
    above = np.empty(len(light), np.int32)
    for row in range(len(light)):
        place, best, most = cloud.places[row], np.uintp(row), light[row] * np.float32(0.9999)
        for k in range(26):
            found = cloud.rows[np.uintp(place + cloud.steps[k])]
            other = np.uintp(found if found >= 0 else row)
            # A plateau drains to its first voxel.
            higher = (light[other] > light[row]) | ((light[other] == light[row]) & (other < row))
            if higher & (light[other] > most):
                alike = _in_hue_of(np.uintp(row), other, colours, light)
                if alike > most:
                    best, most = other, alike
        above[row] = best
    for row in range(len(light)):
        above[row] = find(above, above[row])
    return above


@compiled()
def _high_passes(
    cloud: Cloud, colours: np.ndarray, light: np.ndarray, peaks: np.ndarray, depth: float
) -> np.ndarray:
    """The passes within `depth` of a peak, as (n, 3): the peaks on either side, and the height."""
    found = [(0.0, 0.0, 0.0)]
    for row in range(len(light)):
        least = light[peaks[row]] - depth
        if light[row] <= least:
            continue
        for step in cloud.steps:
            other = cloud.rows[cloud.places[row] + step]
            if other < 0 or peaks[other] == peaks[row]:
                continue
            dim, bright = (row, other) if light[row] < light[other] else (other, row)
            height = min(light[dim], _in_hue_of(dim, bright, colours, light))
            if height > least:
                found.append((np.float64(peaks[row]), np.float64(peaks[other]), np.float64(height)))
    return np.array(found)[1:]


@compiled()
def _joined(
    peaks: np.ndarray, light: np.ndarray, ends: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Pass by pass, the lower peak joins the higher if it is under that pass's limit."""
    for n in range(len(ends)):
        a, b = find(peaks, ends[n, 0]), find(peaks, ends[n, 1])
        low, high = (a, b) if light[a] < light[b] else (b, a)
        if light[low] < limits[n]:
            peaks[low] = high
    return numbered(peaks)
