"""The smooth background of a stack (offset and haze), kept on a lattice of coarse cells."""

import numpy as np
from scipy import ndimage

from bbseg.grid import Block, Shape
from bbseg.voxels.calibration import BOX, Noise, beside, boxes

CELL = (8, 16, 16)
# Nothing narrower than this is taken for background, so cell bodies are not.
WIDEST_CELL_BODY_UM = 30.0
# How far, in noise deviations, haze on a smaller scale may rise above that.
LOCAL_HAZE = 3.0


def cell_levels(image: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's dark level per channel, NaN in padding, and a score of the light above it."""
    values = noise.mark_missing(image)
    short = [(0, -n % side) for n, side in zip(values.shape[1:], CELL, strict=True)]
    cut = boxes(np.pad(values, [(0, 0), *short], mode="symmetric"), BOX)
    means = cut.mean(-1)
    if noise.padded:
        means[beside((cut == cut[..., :1]).all(-1))] = np.nan
    ranked = np.sort(boxes(means, tuple(c // b for c, b in zip(CELL, BOX, strict=True))), axis=-1)
    quartile = np.isfinite(ranked).sum(-1, keepdims=True) // 4
    # The lower quartile ignores neurites; of pure noise it lies this far below the mean.
    lift = 0.67 * noise.sigma / np.sqrt(cut.shape[-1])
    levels = np.take_along_axis(ranked, quartile, -1) + lift.reshape(-1, 1, 1, 1, 1)
    # Capped, so that a cell body does not outweigh many neurites.
    above = ((ranked - levels) * noise.gain.reshape(-1, 1, 1, 1, 1) - 1).clip(0, 10)
    return levels[..., 0].astype(np.float32), np.nansum(above, axis=(0, -1))


def reach(voxel_size_um: tuple[float, ...]) -> Shape:
    """How many cells around a place `smooth_levels` looks at."""
    return tuple(2 * half + 4 for half in _half_window(voxel_size_um))


def _half_window(voxel_size_um: tuple[float, ...]) -> Shape:
    cell_um = np.multiply(CELL, voxel_size_um)
    return tuple(np.ceil(WIDEST_CELL_BODY_UM / 2 / cell_um).clip(1, 24).astype(int).tolist())


def smooth_levels(levels: np.ndarray, noise: Noise, voxel_size_um: tuple[float, ...]) -> np.ndarray:
    """Cell levels without the objects that fill whole cells."""
    window = [2 * half + 1 for half in _half_window(voxel_size_um)]
    smooth = np.empty_like(levels)
    for c, level in enumerate(levels):
        known = np.isfinite(level)
        floor = ndimage.minimum_filter(np.where(known, level, np.inf), window, mode="nearest")
        floor[np.isinf(floor)] = -np.inf
        floor = ndimage.maximum_filter(floor, window, mode="nearest")
        floor[np.isinf(floor)] = noise.level[c]
        local = np.fmin(np.where(known, level, floor), floor + LOCAL_HAZE * noise.sigma[c])
        # Padded, or haze that rises towards a face of the stack would pass for an object.
        local = ndimage.grey_opening(np.pad(local, 1, "edge"), 3, mode="nearest")[1:-1, 1:-1, 1:-1]
        smooth[c] = ndimage.uniform_filter(local, 3, mode="nearest")
    return smooth


def at_voxels(levels: np.ndarray, cells: Block, box: Block) -> np.ndarray:
    """One channel's `levels`, which cover `cells`, interpolated at the voxels of `box`."""
    for axis in (2, 1, 0):
        at = (np.arange(box.start[axis], box.stop[axis]) + 0.5) / CELL[axis] - 0.5
        at = (at - cells.start[axis]).clip(0, levels.shape[axis] - 1)
        below = at.astype(int)
        share = np.expand_dims((at - below).astype(np.float32), tuple({0, 1, 2} - {axis}))
        lower = levels.take(below, axis)
        levels = lower + share * (levels.take(below + 1, axis, mode="clip") - lower)
    return levels
