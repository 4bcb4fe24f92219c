"""Telling neurites from the background, and from the glow that blur puts around them."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.half_floats import widened
from bbseg.kernels.neighbours import STEPS, Cloud
from bbseg.kernels.vectors import dots, lengths
from bbseg.light.calibration.fields import along_row

# A ridge's claim on the light around it falls to these shares with each voxel along z, y and x, so
# that dim branches escape. Blur reaches furthest along z.
FALL = (0.9, 0.8, 0.8)
DECAY = np.exp(-np.linalg.norm(STEPS * np.log(FALL), axis=1)).astype(np.float32)
# A voxel with this share of its light in another hue than the ridge's belongs to another neurite.
OTHER_HUE = 0.5
# A voxel on a crest outshines both its neighbours in this many of the 13 directions.
CREST_DIRECTIONS = 6


def contrast_of(image: np.ndarray, corner: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The intensity of the float16 `image`, with each channel in units of the noise around it.

    `corner` is the first voxel's place in the first patch of the field `noise`.
    """
    contrast = np.zeros(image.shape[1:], np.float32)
    _contrast(image.view(np.uint16), corner, noise, contrast)
    return contrast


@compiled()
def _contrast(bits: np.ndarray, corner: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    rough = np.empty((len(bits), out.shape[2]), np.float32)
    for k, j in np.ndindex(out.shape[:2]):
        line = out[k, j]
        for c in range(len(bits)):
            light, local = bits[c, k, j], rough[c]
            if j == 0 or (j + corner[1]) % 8 == 0:
                along_row(noise[c, k, (j + corner[1]) >> 3], corner[2], local)
            for i in range(len(line)):
                line[i] += (widened(light[i]) / local[i]) ** 2
        for i in range(len(line)):
            line[i] = np.sqrt(line[i])


def beyond_glow(cloud: Cloud, colours: np.ndarray, share: float, threshold: float) -> np.ndarray:
    """The rows that reach `share` of the strongest claim on them, or have a hue of their own."""
    intensity = lengths(colours)
    ridge, claim, least = np.arange(len(intensity)), intensity.copy(), threshold / share
    _claims(cloud, least, ridge, claim, np.append(intensity * (intensity > least), np.float32(0)))
    keep = intensity >= share * claim
    low = np.flatnonzero(~keep)
    along = dots(colours[low], colours[ridge[low]]) / intensity[ridge[low]]
    across = intensity[low] ** 2 - along**2
    keep[low] = across > np.maximum(threshold, OTHER_HUE * intensity[low]) ** 2
    return np.asarray(keep)


@compiled()
def on_crest(contrast: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Which of the (n, 3) `voxels` lie on a crest, such as the dim neck between two beads.

    The sheet of blur above a shaft is a crest too, but no summit of a cut across x or y.
    """
    found = np.zeros(len(voxels), np.bool_)
    for n in range(len(voxels)):
        z, y, x = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        count, across_x, across_y = 0, True, True
        for k in range(12, -1, -1):
            dz, dy, dx = STEPS[k, 0], STEPS[k, 1], STEPS[k, 2]
            before = _at(contrast, z + dz, y + dy, x + dx)
            if contrast[z, y, x] > max(before, _at(contrast, z - dz, y - dy, x - dx)):
                count += 1
            else:
                across_x, across_y = across_x and dx != 0, across_y and dy != 0
                if not (across_x or across_y):
                    break
        found[n] = count >= CREST_DIRECTIONS and (across_x or across_y)
    return found


@compiled(_nrt=False)
def _at(contrast: np.ndarray, z: int, y: int, x: int) -> float:
    depth, height, width = contrast.shape
    return contrast[z, y, x] if 0 <= z < depth and 0 <= y < height and 0 <= x < width else 0.0


@compiled()
def _claims(
    cloud: Cloud, least: float, ridge: np.ndarray, claim: np.ndarray, passed: np.ndarray
) -> None:
    """Give each row the `ridge` with the strongest `claim` on it. Each starts as its own.

    Claims are `passed` on through the light, also over the dips of a noisy halo, while they exceed
    `least`. Its last row stands for the dark. A sweep each way passes them on in all directions.
    """
    for first, rows in ((0, range(0, len(claim), 1)), (13, range(len(claim) - 1, -1, -1))):
        for row in rows:
            place, most, source = cloud.places[row], claim[row], row
            for k in range(first, first + 13):
                other = cloud.rows[np.uintp(place + cloud.steps[k])]
                offered = passed[other] * DECAY[k]
                source, most = (other, offered) if offered > most else (source, most)
            ridge[row], claim[row], passed[row] = ridge[source], most, most * (most > least)
