"""Maximum projections along all three axes, in one pass over the voxels."""

import numpy as np

from bbseg.jit import compiled


def greatest_along_axes(image: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of a (c, z, y, x) image, along z, y and x. NaN counts least."""
    # Half floats are slow to compare, but their positive values sort as their bits do.
    if image.dtype == np.uint16 or (image.dtype == np.float16 and image.view(np.int16).min() >= 0):
        found = _greatest(np.ascontiguousarray(image).view(np.uint16))
        return tuple(plane.view(image.dtype) for plane in found)
    greatest = np.fmax if image.dtype.kind == "f" else np.maximum
    return tuple(greatest.reduce(image, axis=axis) for axis in (1, 2, 3))


@compiled()
def _greatest(image: np.ndarray) -> tuple[np.ndarray, ...]:
    channels, depth, height, width = image.shape
    along_z = np.zeros((channels, height, width), image.dtype)
    along_y = np.zeros((channels, depth, width), image.dtype)
    along_x = np.zeros((channels, depth, height), image.dtype)
    for c, k, j in np.ndindex(channels, depth, height):
        line, above, beside, top = image[c, k, j], along_z[c, j], along_y[c, k], np.uint16(0)
        for i in range(width):
            above[i], beside[i] = max(above[i], line[i]), max(beside[i], line[i])
            top = max(top, line[i])
        along_x[c, k, j] = top
    return along_z, along_y, along_x
