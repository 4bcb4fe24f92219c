"""Removing the halo that the skirts of the blur put around bright shafts and somata.

A halo is smooth, and is dimmer than the mean of the light around it, which includes its source.
A soma or a thick dendrite is smooth too, but is brighter than that mean. A neurite within a halo
is not smooth, so it stays, and in its own colour.
"""

import numpy as np
from scipy import ndimage

from bbseg.grid import Region, Shape
from bbseg.jit import compiled
from bbseg.voxels.calibration.fields import along_row
from bbseg.voxels.calibration.survey import PATCH
from bbseg.voxels.windows import sliding

# The deviations, in pixels, of the Gaussians that weigh the light around a place.
SURROUNDINGS = (4.0, 8.0, 16.0)
CUT_OFF = 2.5
# Skirts reach this many times as far along z.
DEPTH_STRETCH = 1.5
# Light is smooth if it fills an octagon of 9 pixels, which is about three neurites wide. Planes
# are padded by more than half of that.
PAD = 6
# Smooth light is a halo if it is under this share of the light around it.
MOST_HALO = 0.6
# A saturated source seems too dim for that. So it is one too if it is under the first multiple of
# the light around it, and the second of a saturated patch within so many.
BESIDE_SOURCE, OF_SOURCE, SOURCE_PATCHES = 1.5, 0.6, 2
# This multiple of a halo is removed, to take its curvature along, and so many deviations of the
# shot noise that it adds.
REMOVED, NOISE_REMOVED = 1.15, 1.5


def reach(voxel_size_um: tuple[float, ...]) -> Shape:
    """How many patches around a place `brightest_halo` looks at."""
    return tuple(int(CUT_OFF * side + 0.5) + 1 for side in _sigmas(SURROUNDINGS[-1], voxel_size_um))


def _sigmas(pixels: float, voxel_size_um: tuple[float, ...]) -> tuple[float, ...]:
    slices = DEPTH_STRETCH * pixels * voxel_size_um[2] / voxel_size_um[0]
    return float(np.clip(slices, 1, DEPTH_STRETCH * pixels)), pixels / PATCH[1], pixels / PATCH[2]


def brightest_halo(
    means: np.ndarray,
    saturated: np.ndarray,
    wanted: Region,
    level: np.ndarray,
    voxel_size_um: tuple[float, ...],
) -> np.ndarray:
    """How far above their background `level` a halo can be, at the `wanted` patches.

    `means` is the (c, z, y, x) mean light of the patches within `reach` of those, and `saturated`
    marks the ones that a body fills with the brightest light there is.
    """
    smoothed = [
        ndimage.gaussian_filter(means, (0, *_sigmas(pixels, voxel_size_um)), truncate=CUT_OFF)
        for pixels in SURROUNDINGS
    ]
    slices = round(_sigmas(SOURCE_PATCHES * PATCH[1], voxel_size_um)[0] / DEPTH_STRETCH)
    sources = sliding(
        np.maximum,
        np.where(saturated, means, means.min()),
        (1, 2 * slices + 1, *[2 * SOURCE_PATCHES + 1] * 2),
    )
    around, source = (each[:, *wanted] - level for each in (np.maximum.reduce(smoothed), sources))
    return np.maximum(MOST_HALO * around, np.minimum(BESIDE_SOURCE * around, OF_SOURCE * source))


def remove_halos(
    light: np.ndarray, corner: np.ndarray, limit: np.ndarray, shot: np.ndarray
) -> None:
    """Take them out of the denoised (c, z, y, x) `light`.

    It is in deviations of the noise, with the (c,) `shot` noise slopes. `limit` is the
    `brightest_halo` at its patches, and `corner` is the first voxel's place in the first patch.
    """
    scratch = np.empty((2, *np.add(light.shape[2:], 2 * PAD)), np.float32)
    for c, z in np.argwhere(limit.max(axis=(2, 3)) > 1):
        _subtract(light[c, z], _opened(light[c, z], *scratch), *corner[1:], limit[c, z], shot[c])


@compiled()
def _opened(plane: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The grey opening of a plane: the least in each window, then the greatest of those.

    The window is nearly round. A square one would leave a frame around each round body.
    """
    (height, width), row = plane.shape, a.shape[1]
    first, second = a.reshape(-1), b.reshape(-1)
    for turn in range(2):
        # Negated each time, so that the greatest serves for both.
        first[:] = -np.inf
        for j in range(height):
            source, out = b[j + PAD, PAD:] if turn else plane[j], a[j + PAD, PAD:]
            for i in range(width):
                out[i] = -source[i]
        second[: row + 1] = second[-row - 1 :] = -np.inf
        for there, back in ((1, row), (row - 1, row + 1)):
            _greatest(first[: -2 * there], first[there:], first[2 * there :], second[there:])
            _greatest(second[: -2 * back], second[back:], second[2 * back :], first[back:])
        _greatest(first[:-2], first[1:], first[2:], second[1:])
        _greatest(first[: -2 * row], second[row:], first[2 * row :], second[row:])
    return b[PAD : PAD + height, PAD : PAD + width]


@compiled(fastmath={"nnan", "nsz"})
def _greatest(a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(a)):
        out[i] = max(a[i], b[i], c[i])


@compiled()
def _subtract(
    light: np.ndarray, smooth: np.ndarray, top: int, left: int, limit: np.ndarray, shot: float
) -> None:
    most = np.empty(light.shape[1], np.float32)
    for j in range(len(light)):
        if j == 0 or (j + top) % 8 == 0:
            along_row(limit[(j + top) >> 3], left, most)
        for i in range(len(most)):
            if 0 < smooth[j, i] < most[i]:
                noise = np.sqrt(1 + shot * smooth[j, i]) - 1
                light[j, i] -= REMOVED * smooth[j, i] + NOISE_REMOVED * noise
