"""Radii, from the width of the light's profile less the blur."""

from functools import cache

import numpy as np
from scipy import ndimage, special

HALF_HEIGHT = 2.355  # a Gaussian's width there, in deviations
# Confocal and two-photon microscopes blur about so many times as far along z as within a slice.
AXIAL = 3.0
# Of the thin neurites' width, at most this share is blur.
MOST_BLUR = 0.85
# In deviations of the blur. Anything thinner looks the same, and the table ends at the second.
LEAST_RADIUS, MOST_RADIUS = 0.5, 16.0


def radii_um(
    widths_um: np.ndarray, thin_um: np.ndarray, pixel_um: float, smoothing_um: float
) -> np.ndarray:
    """Of filled cylinders whose light has these widths at half height, within a slice.

    A neurite is round, so the blur shows in how much deeper than wide the thin ones look. That is
    `thin_um`. `smoothing_um` is the deviation of any smoothing that was added since.
    """
    deep, wide = thin_um
    blur_um = min(np.sqrt(max(deep**2 - wide**2, 0) / (AXIAL**2 - 1)), MOST_BLUR * wide)
    sigma_um = np.hypot(max(blur_um, pixel_um) / HALF_HEIGHT, smoothing_um)
    axial = np.hypot(1, np.sqrt(max(deep**2 - wide**2, 0)) / HALF_HEIGHT / sigma_um)
    widths, radii = _cylinders(float(axial))
    seen = widths_um / sigma_um
    return np.asarray((np.interp(seen, widths, radii) + (seen - widths[-1]).clip(0) / 2) * sigma_um)


@cache
def _cylinders(axial: float) -> tuple[np.ndarray, np.ndarray]:
    """The widths of blurred cylinders, and their radii, in deviations of the blur in a slice.

    That along z is `axial` times as large.
    """
    radii, step = np.geomspace(LEAST_RADIUS, MOST_RADIUS, 32), 0.02
    across = np.arange(0, 2 * MOST_RADIUS, step)
    heights = np.sqrt((radii[:, None] ** 2 - across**2).clip(0))
    light = ndimage.gaussian_filter1d(
        special.erf(heights / axial / 2**0.5), 1 / step, mode="mirror"
    )
    return 2 * step * (light > light[:, :1] / 2).sum(axis=1), radii
