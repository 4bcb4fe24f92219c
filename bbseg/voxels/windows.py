"""The least or greatest value in a window around each voxel."""

from collections.abc import Sequence

import numpy as np


def sliding(extreme: np.ufunc, values: np.ndarray, window: Sequence[int]) -> np.ndarray:
    """As SciPy's `minimum_filter` or `maximum_filter`, but several times as fast."""
    values = np.pad(values, [(side // 2, (side - 1) // 2) for side in window], "edge")
    for axis, side in enumerate(window):
        values, span = values.swapaxes(0, axis), 1
        while step := min(span, side - span):
            values, span = extreme(values[step:], values[:-step]), span + step
        values = values.swapaxes(0, axis)
    return values
