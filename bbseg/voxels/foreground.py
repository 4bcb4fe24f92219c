"""Telling neurites from the background, and from the glow that blur puts around them."""

import numpy as np

from bbseg.jit import compiled
from bbseg.voxels.neighbours import STEPS, Cloud

LENGTHS = np.linalg.norm(STEPS, axis=1).astype(np.float32)
# A ridge's claim on the voxels below it weakens this much a voxel, so that dim branches escape.
DECAY = 0.93**LENGTHS
# A voxel with this share of its light in another hue than the ridge's belongs to another neurite.
OTHER_HUE = 0.5
# In deviations of the noise before denoising, which leaves a small part of one.
LEAST_THRESHOLD = 2.25


def intensity_of(image: np.ndarray) -> np.ndarray:
    """The Euclidean norm over the channels of a float32 (c, z, y, x) image."""
    return np.asarray(np.sqrt(np.einsum("czyx,czyx->zyx", image, image)))


def measure_threshold(typical: float, bright: float, noise_left: float) -> float:
    """The intensity that parts neurites from a denoised background, in noise deviations.

    Tissue has a texture of its own that denoising keeps. Where the `typical` voxel shows it, the
    threshold rises to between that and the `bright` ones. `noise_left` is the norm of any noise
    that was not removed.
    """
    return max(LEAST_THRESHOLD + noise_left, 0.5 * float(np.sqrt(typical * bright)))


def beyond_glow(cloud: Cloud, colours: np.ndarray, share: float, threshold: float) -> np.ndarray:
    """The rows that reach `share` of the ridge uphill of them, or have a hue of their own."""
    intensity = np.linalg.norm(colours, axis=1)
    order = np.argsort(-intensity)
    return np.asarray(_beyond_glow(cloud, colours, intensity, order, share, threshold))


@compiled()
def _beyond_glow(
    cloud: Cloud,
    colours: np.ndarray,
    intensity: np.ndarray,
    order: np.ndarray,
    share: float,
    threshold: float,
) -> np.ndarray:
    ridge = np.arange(len(order))
    claim = intensity.copy()
    keep = np.ones(len(order), np.bool_)
    for row in order:
        steepest, top, strength = 0.0, row, 0.0
        for k in range(26):
            other = cloud.rows[cloud.places[row] + cloud.steps[k]]
            if other >= 0 and intensity[other] - intensity[row] > steepest * LENGTHS[k]:
                steepest = (intensity[other] - intensity[row]) / LENGTHS[k]
                top, strength = ridge[other], claim[other] * DECAY[k]
        if strength > intensity[row]:
            ridge[row], claim[row] = top, strength
        if intensity[row] < share * strength:
            along = 0.0
            for c in range(colours.shape[1]):
                along += colours[row, c] * colours[top, c] / intensity[top]
            across = intensity[row] ** 2 - along**2
            keep[row] = across > max(threshold, OTHER_HUE * intensity[row]) ** 2
    return keep
