"""Unsigned counts that were stored as signed, so that the brightest have wrapped to negative."""

from typing import Any

import numpy as np

from bbseg.errors import BbsegError

_NOISE_STEPS = 6
_PLANES_AT_ONCE = 16


def checked(voxels: np.ndarray, source: str) -> np.ndarray:
    """(c, z, y, x) `voxels`, unless they wrap. That may be in one soma, so all are looked at."""
    for channel in voxels if voxels.dtype.kind != "u" else ():
        if bits := _wrapped_bits(channel):
            raise BbsegError(
                f"In {source}, the brightest voxels are negative: unsigned counts above "
                f"{2 ** (bits - 1) - 1} have wrapped around, as when uint{bits} is saved as "
                f"int{bits}. Export the stack again as uint{bits}, or add {2**bits} to the "
                f"negative values, as NumPy's astype('int{bits}').view('uint{bits}') does."
            )
    return voxels


def checked_array(array: Any, source: str) -> Any:
    """A NumPy array is checked now, and a Dask array as it is computed."""
    if array.dtype.kind == "u":
        return array
    if not isinstance(array, np.ndarray):
        return array.map_blocks(checked, source, meta=array._meta)
    for start in range(0, array.shape[1], _PLANES_AT_ONCE):
        checked(array[:, start : start + _PLANES_AT_ONCE], source)
    return array


def _wrapped_bits(values: np.ndarray) -> int | None:
    """True signed values change their sign in small steps, and wrapped ones by a leap."""
    low = float(np.fmin.reduce(values, axis=None, initial=0))
    if low == 0 or not low.is_integer():
        return None
    high = float(np.fmax.reduce(values, axis=None))
    # A cast hides the type that wrapped. Faint counts with a stray negative are not of 8 bits.
    widths = (8, 16, 32)[values.itemsize > 1 and high < 64 :]
    bits = next((n for n in widths if max(-low, high + 1) <= 2 ** (n - 1)), None)
    if bits is None:
        return None
    quarter = 2.0 ** (bits - 2)
    if low > -quarter / 8:
        return None
    # Zero and the lowest value may be padding. Counts less an offset are mostly negative.
    above, below = values > 0, (values < 0) & (values > -2 * quarter)
    across = above[..., 1:] & below[..., :-1] | below[..., 1:] & above[..., :-1]
    if not across.any() or below.sum() >= above.sum():
        return None
    pairs = np.array([values[..., 1:][across], values[..., :-1][across]], float)
    leap, depth = np.median(np.ptp(pairs, axis=0)), -np.median(pairs.min(axis=0))
    # Among bright voxels, the steep edge of a soma may cross zero without wrapping.
    level = float(np.median(values[above]))
    # A sharp spot may wrap to not far below zero, but a dead pixel is as deep as a byte's wrap.
    is_spot = depth > quarter / 8 + 4 * level and (bits > 8 or values.itemsize == 1)
    if (pairs % 1).any() or not (is_spot or leap > quarter + level):
        return None
    noise = np.nanmedian(np.abs(np.diff(values.astype(np.float32))))
    return bits if leap > _NOISE_STEPS * noise else None
