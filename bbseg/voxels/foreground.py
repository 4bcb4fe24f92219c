"""Telling neurites from the background, and from the glow that blur puts around them."""

import numpy as np

from bbseg.jit import compiled
from bbseg.voxels.halves import RUN, widening
from bbseg.voxels.neighbours import STEPS, Cloud

LENGTHS = np.linalg.norm(STEPS, axis=1).astype(np.float32)
# A ridge's claim on the voxels below it weakens this much a voxel, so that dim branches escape.
DECAY = 0.93**LENGTHS
# A voxel with this share of its light in another hue than the ridge's belongs to another neurite.
OTHER_HUE = 0.5
# In deviations of the noise before denoising, which leaves a small part of one.
THRESHOLD = 2.25
# A voxel is on a crest if it outshines both its neighbours in this many of the 13 directions.
CREST_DIRECTIONS = 6


def contrast_of(image: np.ndarray, corner: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The intensity of the float16 `image`, with each channel in units of the noise around it.

    `corner` is the first voxel's place in the first patch of the field `noise`.
    """
    contrast = np.zeros(image.shape[1:], np.float32)
    _contrast(image.view(np.uint16), widening(), corner, noise, contrast)
    return contrast


@compiled()
def _contrast(
    bits: np.ndarray, values: np.ndarray, corner: np.ndarray, noise: np.ndarray, out: np.ndarray
) -> None:
    for k, j in np.ndindex(out.shape[:2]):
        line = out[k, j]
        for c in range(len(bits)):
            light, local = bits[c, k, j], noise[c, k, (j + corner[1]) >> 3]
            for first in range(0, len(line), RUN):
                run, lit = light[first : first + RUN], np.uint16(0)
                for i in range(len(run)):
                    lit |= run[i]
                for i in range(first, first + len(run) * (lit > 0)):
                    line[i] += (values[light[i]] / local[np.uintp((i + corner[2]) >> 3)]) ** 2
        for i in range(len(line)):
            line[i] = np.sqrt(line[i])


def usual_threshold(channels: int, denoised: bool) -> float:
    """The contrast that parts neurites from what is left of the noise."""
    return THRESHOLD + (0.0 if denoised else channels**0.5)


def beyond_glow(cloud: Cloud, colours: np.ndarray, share: float, threshold: float) -> np.ndarray:
    """The rows that reach `share` of the ridge uphill of them, or have a hue of their own."""
    intensity = np.sqrt(np.einsum("ij,ij->i", colours, colours))
    ridge, claim = _ridges(*_uphill(cloud, intensity), intensity)
    keep = intensity >= share * claim
    low = np.flatnonzero(~keep)
    along = np.einsum("ij,ij->i", colours[low], colours[ridge[low]]) / intensity[ridge[low]]
    across = intensity[low] ** 2 - along**2
    keep[low] = across > np.maximum(threshold, OTHER_HUE * intensity[low]) ** 2
    return np.asarray(keep)


@compiled()
def on_crest(contrast: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Which of the (n, 3) `voxels` lie on a crest, such as the dim neck between two beads."""
    found, last = np.zeros(len(voxels), np.bool_), np.array(contrast.shape) - 1
    for n, (z, y, x) in enumerate(voxels):
        count = 0
        for dz, dy, dx in STEPS[:13]:
            before = contrast[
                max(z + dz, 0), min(max(y + dy, 0), last[1]), min(max(x + dx, 0), last[2])
            ]
            after = contrast[
                min(z - dz, last[0]), min(max(y - dy, 0), last[1]), min(max(x - dx, 0), last[2])
            ]
            count += contrast[z, y, x] > max(before, after)
        found[n] = count >= CREST_DIRECTIONS
    return found


@compiled()
def _uphill(cloud: Cloud, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's steepest brighter neighbour, or itself, and the decay over that step."""
    uphill, decay = np.arange(len(intensity)), np.ones(len(intensity), np.float32)
    for row, place in enumerate(cloud.places):
        steepest = np.float32(0)
        for k in range(26):
            other = cloud.rows[place + cloud.steps[k]]
            slope = (intensity[other] - intensity[row]) / LENGTHS[k] * (other >= 0)
            if slope > steepest:
                steepest, uphill[row], decay[row] = slope, other, DECAY[k]
    return uphill, decay


@compiled()
def _ridges(
    uphill: np.ndarray, decay: np.ndarray, intensity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the row uphill with the strongest claim on it, and that claim."""
    ridge, claim = np.full(len(uphill), -1), intensity.copy()
    path = np.empty(len(uphill), np.int64)
    for start in range(len(uphill)):
        row, length = start, 0
        while ridge[row] < 0:
            ridge[row] = path[length] = row
            row, length = uphill[row], length + 1
        for step in range(length - 1, -1, -1):
            row = path[step]
            strength = claim[uphill[row]] * decay[row]
            if strength > claim[row]:
                ridge[row], claim[row] = ridge[uphill[row]], strength
    return ridge, claim
