"""Removing the halo that the skirts of the blur put around bright shafts and somata.

A halo is smooth, and is dimmer than the mean of the light around it, which includes its source.
A soma or a thick dendrite is smooth too, but is brighter than that mean. A neurite within a halo
is not smooth, so it stays, and in its own colour.
"""

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.jit import compiled
from bbseg.kernels.windows import smoothed
from bbseg.light.calibration.survey import PATCH

# The deviations, in pixels, of the Gaussians that weigh the light around a place.
SURROUNDINGS = (4.0, 8.0, 16.0)
CUT_OFF = 2.5
# Skirts reach this many times as far along z.
DEPTH_STRETCH = 1.5
# Light is smooth if it fills an octagon of 9 pixels, which is about three neurites wide. Planes
# are padded by more than half of that.
PAD = 6
# An opening looks across the whole octagon, but half of that settles nearly every voxel.
REACH = 4
# Smooth light is all halo under the first share of the light around it, and none over the second.
# With a sharp limit, channels would pass it in different places and leave rims of another hue.
ALL_HALO, NO_HALO = 0.55, 1.0
# This multiple of a halo is removed, to take its curvature along, and so many deviations of the
# shot noise that it adds.
REMOVED, NOISE_REMOVED = 1.15, 1.5


def reach(voxel_size_um: tuple[float, ...]) -> Shape:
    """How many patches around a place `surroundings` looks at."""
    return tuple(int(CUT_OFF * side + 0.5) + 1 for side in _sigmas(SURROUNDINGS[-1], voxel_size_um))


def _sigmas(pixels: float, voxel_size_um: tuple[float, ...]) -> tuple[float, ...]:
    slices = DEPTH_STRETCH * pixels * voxel_size_um[2] / voxel_size_um[0]
    return float(np.clip(slices, 1, DEPTH_STRETCH * pixels)), pixels / PATCH[1], pixels / PATCH[2]


def surroundings(
    means: np.ndarray, wanted: Region, level: np.ndarray, voxel_size_um: tuple[float, ...]
) -> np.ndarray:
    """The mean light around the `wanted` patches, above their background `level`.

    `means` is the (c, z, y, x) mean light of the patches within `reach` of those.
    """
    sigmas = [_sigmas(pixels, voxel_size_um) for pixels in SURROUNDINGS]
    # Also within the slice: where the voxel size is not recorded, slices may lie far apart.
    sigmas.append((0.1, *sigmas[-1][1:]))
    blurred = [smoothed(means, each, CUT_OFF)[:, *wanted] for each in sigmas]
    return np.asarray(np.maximum.reduce(blurred) - level)


def remove_halos(
    light: np.ndarray, corner: np.ndarray, around: np.ndarray, shot: np.ndarray
) -> None:
    """Take them out of the denoised (c, z, y, x) `light`.

    It is in deviations of the noise, with the (c,) `shot` noise slopes. `around` are the
    `surroundings` of its patches, and `corner` is the first voxel's place in the first patch.
    """
    scratch = np.empty((2, *np.add(light.shape[2:], 2 * PAD)), np.float32)
    for c, z in np.argwhere(ALL_HALO * around.max(axis=(2, 3)) > 1):
        _subtract(light[c, z], _opened(light[c, z], *scratch), *corner[1:], around[c, z], shot[c])


@compiled()
def _opened(plane: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The grey opening of a plane, padded: the least in each window, then the greatest of those.

    The window is nearly round. A square one would leave a frame around each round body.
    """
    (height, width), row = plane.shape, a.shape[1]
    first, second = a.reshape(-1), b.reshape(-1)
    for turn in range(2):
        # Negated each time, so that the greatest serves for both.
        first[:] = -np.inf
        for j in range(height):
            source, out = b[j + PAD][PAD:] if turn else plane[j], a[j + PAD][PAD:]
            for i in range(width):
                out[i] = -source[i]
        second[: row + 1] = second[-row - 1 :] = -np.inf
        for there, back in ((1, row), (row - 1, row + 1)):
            _greatest(first[: -2 * there], first[there:], first[2 * there :], second[there:])
            _greatest(second[: -2 * back], second[back:], second[2 * back :], first[back:])
        _greatest(first[:-2], first[1:], first[2:], second[1:])
        _raise(first[: -2 * row], first[2 * row :], second[row:])
    return b


@compiled(_nrt=False, fastmath={"nnan", "nsz"})
def _greatest(a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(a)):
        out[i] = max(a[i], b[i], c[i])


@compiled(_nrt=False, fastmath={"nnan", "nsz"})
def _raise(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Given `out` as an input too, `_greatest` would not use vector instructions."""
    for i in range(len(a)):
        out[i] = max(a[i], b[i], out[i])


@compiled()
def _subtract(
    light: np.ndarray, smooth: np.ndarray, top: int, left: int, around: np.ndarray, shot: float
) -> None:
    columns, beyond = _between_patches(left, light.shape[1], around.shape[1])
    rows, below = _between_patches(top, len(light), len(around))
    widened, lit = np.empty((len(around), len(columns)), np.float32), np.empty(len(around))
    for j, coarse in enumerate(around):
        lit[j] = ALL_HALO * coarse.max()
        for i in range(len(columns)):
            before = coarse[columns[i, 0]]
            widened[j, i] = before + beyond[i] * (coarse[columns[i, 1]] - before)
    for j in range(len(rows)):
        a, b = rows[j, 0], rows[j, 1]
        if lit[a] + below[j] * (lit[b] - lit[a]) > 1:
            line = smooth[j + PAD][PAD:]  # cut row by row, so that numba knows it is contiguous
            _subtract_row(light[j], line, widened[a], widened[b], below[j], np.float32(shot))


@compiled(_nrt=False)
def _subtract_row(
    light: np.ndarray,
    smooth: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    below: np.float32,
    shot: np.float32,
) -> None:
    """The mean light around the row lies so far `below` the `upper` one, towards the `lower`."""
    one, none, span = np.float32(1), np.float32(NO_HALO), np.float32(NO_HALO - ALL_HALO)
    for i in range(len(light)):
        mean = upper[i] + below * (lower[i] - upper[i])
        share = min((none - smooth[i] / mean) / span, one)
        noise = np.sqrt(one + shot * smooth[i]) - one
        halo = share * (np.float32(REMOVED) * smooth[i] + np.float32(NOISE_REMOVED) * noise)
        light[i] -= halo if (smooth[i] > 0) & (smooth[i] < none * mean) else np.float32(0)


@compiled()
def _between_patches(first: int, voxels: int, patches: int) -> tuple[np.ndarray, np.ndarray]:
    """For each voxel, the two patches whose middles it lies between, and how far along."""
    pairs, shares = np.empty((voxels, 2), np.uintp), np.empty(voxels, np.float32)
    for i in range(voxels):
        at = min(max((i + first + 0.5) / 8 - 0.5, 0), patches - 1)
        pairs[i, 0], pairs[i, 1], shares[i] = int(at), min(int(at) + 1, patches - 1), at - int(at)
    return pairs, shares
