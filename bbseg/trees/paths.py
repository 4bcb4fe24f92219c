"""The brightest path between two places that a user has chosen."""

import numpy as np
from scipy import ndimage
from skimage.graph import MCP_Geometric

from bbseg.trees.colours import own_light

SMOOTHING_PIXELS = 1.0
# Smoothing leaves about a fifth of the noise.
QUIETER = 5.0
# Light counts only up to what is enough, or bright neighbours would lure the path off a dim
# neurite. That starts as FAINT, in deviations of the noise. It rises to a share of the light in the
# path's DIMMEST quantile, so that a bright neurite's halo is no short cut.
FAINT, ENOUGH, DIMMEST, ROUNDS = 0.7, 0.5, 0.2, 3
# A step costs one over the square of this, plus its light as a share of what is enough.
FLOOR = 0.25
# Up to this share of that is lost in a flank, where there is more light within so many pixels.
FLANK, CENTRE_PIXELS = 0.3, 2
SMOOTHING_STEPS = 1.5


def above_background(light: np.ndarray, size_um: np.ndarray) -> np.ndarray:
    """(c, z, y, x) `light` smoothed, less each channel's median, and with its channels last."""
    smooth = ndimage.gaussian_filter(light, (0, *SMOOTHING_PIXELS * size_um[2] / size_um))
    return np.moveaxis(smooth, 0, -1) - np.median(smooth[:, :, ::3, ::3], axis=(1, 2, 3))


def brightest_path(
    light: np.ndarray, colour: np.ndarray, ends: np.ndarray, size_um: np.ndarray
) -> np.ndarray:
    """(n, 3) places in voxels between the (2, 3) `ends`, in the unit `colour`.

    `light` is from `above_background`, in deviations of the noise.
    """
    own, enough = (own_light(light * QUIETER, colour) / QUIETER).clip(1e-6), FAINT
    reach = np.rint(CENTRE_PIXELS * size_um[2] / size_um).clip(1).astype(int)
    crest = ndimage.maximum_filter(own, 2 * reach + 1)
    for _ in range(ROUNDS):
        share = (own / enough).clip(max=1) * (1 - FLANK + FLANK * own / crest)
        search = MCP_Geometric((FLOOR + share) ** -2, sampling=tuple(size_um))
        search.find_costs(ends[:1], ends[1:])
        way = np.array(search.traceback(ends[1]))
        if (more := ENOUGH * np.quantile(crest[*way.T], DIMMEST)) < 1.2 * enough:
            break
        enough = more
    way = _centred(way, own, reach)
    return np.asarray(ndimage.gaussian_filter1d(way, SMOOTHING_STEPS, axis=0, mode="nearest"))


def _centred(way: np.ndarray, own: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Each of the (n, 3) voxels moved to the middle of the light within `reach` of it."""
    offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    near = (way[:, None] + offsets).clip(0, np.subtract(own.shape, 1))
    weights = own[*np.moveaxis(near, -1, 0)].astype(float) ** 2
    return np.asarray(np.einsum("nk,nki->ni", weights, near) / weights.sum(axis=1, keepdims=True))
