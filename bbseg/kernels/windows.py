"""The least, the greatest or the weighted mean in a window around each voxel.

Each is several times as fast as SciPy's filter, since it works on whole rows at once.
"""

import math
from collections.abc import Sequence

import numpy as np

from bbseg.jit import compiled


def sliding(extreme: np.ufunc, values: np.ndarray, window: Sequence[int]) -> np.ndarray:
    """As SciPy's `minimum_filter` or `maximum_filter`, for `np.minimum` or `np.maximum`."""
    values = np.pad(values, [(side // 2, (side - 1) // 2) for side in window], "edge")
    for axis, side in enumerate(window):
        values, span = values.swapaxes(0, axis), 1
        while step := min(span, side - span):
            values, span = extreme(values[step:], values[:-step]), span + step
        values = values.swapaxes(0, axis)
    return values


def smoothed(values: np.ndarray, sigmas: Sequence[float] | np.ndarray, reach: float) -> np.ndarray:
    """As SciPy's `gaussian_filter` over the last three axes, to `reach` deviations; in float32."""
    shape, values = values.shape, np.ascontiguousarray(values, np.float32)
    for axis, sigma in zip((-3, -2, -1), sigmas, strict=True):
        radius = int(reach * sigma + 0.5)
        weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-9)) ** 2)
        weights = (weights / weights.sum()).astype(np.float32)
        rows = np.pad(np.arange(shape[axis]), radius, "symmetric")
        if axis == -1:
            values = _along_rows(values.reshape(-1, shape[-1]), rows, weights)
        else:
            values = _across_rows(
                values.reshape(math.prod(shape[:axis]), shape[axis], -1), rows, weights
            )
    return values.reshape(shape)


@compiled()
def _across_rows(values: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    found = np.zeros_like(values)
    for k, j in np.ndindex(values.shape[:2]):
        for n, weight in enumerate(weights):
            _add(values[k, rows[j + n]], weight, found[k, j])
    return found


@compiled()
def _along_rows(values: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    found, padded = np.zeros_like(values), np.empty(len(columns), np.float32)
    for j in range(len(values)):
        for i, column in enumerate(columns):
            padded[i] = values[j, np.uintp(column)]
        for n, weight in enumerate(weights):
            _add(padded[n:], weight, found[j])
    return found


@compiled(inline="always")
def _add(values: np.ndarray, weight: np.float32, sums: np.ndarray) -> None:
    for i in range(len(sums)):
        sums[i] += weight * values[i]


@compiled()
def opened_planes(planes: np.ndarray, high: int, wide: int, above: int, beside: int) -> np.ndarray:
    """The grey opening of each of the float32 `planes` by a window with these odd sides.

    What is not finite is ignored, and a window with nothing else gives NaN. A window's middle may
    lie so many rows `above` a plane or below it, and so many columns `beside` it.
    """
    height, width = planes.shape[1:]
    top, left = above + high // 2, beside + wide // 2
    row, found = width + 2 * left, np.empty_like(planes)
    both = np.empty((2, (height + 2 * top + high) * row + wide), np.float32)
    a, b = both[0], both[1]
    start = high // 2 * row + wide // 2
    for k, plane in enumerate(planes):
        a[:] = b[:] = np.inf
        for j in range(height):
            source, out = plane[j], a[(j + top) * row + left :]
            for i in range(width):
                out[i] = source[i] if np.isfinite(source[i]) else np.inf
        a, b = _least_ahead(a, b, row, high, wide)
        # Negated, so that the least serves for the greatest too.
        b[:] = np.inf
        for j in range(height + 2 * above):
            source, out = a[j * row :], b[start + j * row :]
            for i in range(width + 2 * beside):
                out[i] = -source[i] if source[i] < np.inf else np.inf
        a, b = _least_ahead(b, a, row, high, wide)
        for j in range(height):
            source, out = a[(j + above) * row + beside :], found[k, j]
            for i in range(width):
                out[i] = -source[i] if source[i] < np.inf else np.nan
    return found


@compiled(fastmath={"nnan", "nsz"})
def _least_ahead(
    values: np.ndarray, spare: np.ndarray, row: int, high: int, wide: int
) -> tuple[np.ndarray, np.ndarray]:
    """The least in the window that starts at each place of a flat plane, and the spare array."""
    for stride, count in ((1, wide), (row, high)):
        span = 1
        while span < count:
            step = min(span, count - span)
            ahead = values[step * stride :]
            for i in range(len(ahead)):
                spare[i] = min(values[i], ahead[i])
            values, spare, span = spare, values, span + step
    return values, spare
