"""Whether neurons are dark on a bright ground, as an absorbing stain is in transmitted light."""

import numpy as np
from scipy import ndimage

EXTREME = 0.001  # the share of the voxels that stand for the darkest and the brightest
# The darkest lie so many times as far from the ground as the brightest, and thin structures have
# this share of that. Holes and edges in glowing tissue are dark too, but are not thin.
DARKER, THIN_SHARE = 3.5, 0.3
THIN_PIXELS = 15


def white_levels(samples: list[np.ndarray]) -> np.ndarray:
    """Each channel's ground in (c, z, y, x) `samples`, or zeros unless all with contrast absorb."""
    slices = [
        plane.astype(np.float32)
        for sample in samples
        for plane in sample.swapaxes(0, 1)[:: -(-sample.shape[1] * len(samples) // 32)]
        if np.isfinite(plane).all() and plane.any(axis=0).mean() > 0.95
    ]
    if not slices:
        return np.zeros(len(samples[0]))
    smooth = [ndimage.uniform_filter(plane, (1, 3, 3)) for plane in slices]
    grounds = np.array([np.median(plane[:, ::3, ::3], axis=(1, 2)) for plane in smooth])
    offsets = [plane - ground[:, None, None] for plane, ground in zip(smooth, grounds, strict=True)]
    dark, bright = _extremes([-each for each in offsets]), _extremes(offsets)
    white, varies = np.median(grounds, axis=0), dark + bright > 0
    if not (varies.any() and ((dark > DARKER * bright) & (white > 0))[varies].all()):
        return 0 * white
    grooves = _extremes([ndimage.black_tophat(p, (1, THIN_PIXELS, THIN_PIXELS)) for p in smooth])
    return np.asarray(white * (grooves > THIN_SHARE * dark)[varies].all())


def _extremes(planes: list[np.ndarray]) -> np.ndarray:
    values = np.hstack([plane[:, ::2, ::2].reshape(len(plane), -1) for plane in planes])
    return np.asarray(np.quantile(values, 1 - EXTREME, axis=1))
