"""Denoised light as half floats, which NumPy converts slowly and numba not at all."""

import functools

import numpy as np

from bbseg.grid import Region
from bbseg.jit import compiled

LEAST, MOST = np.float32(2**-14), 60000.0
RUN = 32  # most light is 0, so this many voxels are checked at once for any


def compact(light: np.ndarray, region: Region, sigma: float, least: float) -> np.ndarray:
    """A `region` of `light * sigma`, coarsely, and 0 where the channels' norm is under `least`.

    What lies far below the noise would only fill the disk, and take time to decode.
    """
    step, corner = 2.0 ** np.floor(np.log2(sigma / 8)), tuple(side.start for side in region)
    found = np.empty(light[:, *region].shape, np.uint16)
    scale = np.float32(sigma / step)
    _narrow(light, corner, scale, np.float32(step), np.float32(least / sigma), found)
    return found.view(np.float16)


@compiled(_nrt=False)
def widened(bits: np.uint16) -> np.float32:
    """The finite half float with these bits. The factor mends the bias of its exponent."""
    moved = np.uint32((bits & 0x7FFF) << 13 | (bits & 0x8000) << 16)
    return moved.view(np.float32) * np.float32(2.0**112)


@compiled(fastmath={"nnan", "nsz"})
def _narrow(
    light: np.ndarray,
    corner: tuple[int, int, int],
    scale: np.float32,
    step: np.float32,
    least: np.float32,
    found: np.ndarray,
) -> None:
    (z, y, x), (channels, depth, height, width) = corner, found.shape
    power, none = np.empty(width, np.float32), np.float32(0)
    for k, j in np.ndindex(depth, height):
        power[:] = 0
        for c in range(channels):
            line = light[c, z + k, y + j][x:]
            for i in range(width):
                power[i] += max(line[i], none) ** 2
        for c in range(channels):
            line, out = light[c, z + k, y + j][x:], found[c, k, j]
            for i in range(width):
                value = np.float32(min(np.rint(line[i] * scale) * step, np.float32(MOST)))
                # The exponent's bias is taken off, and the rest rounded.
                half = np.uint32(np.float32(value).view(np.uint32) - (112 << 23) + 2**12) >> 13
                out[i] = half if (value >= LEAST) & (power[i] >= least * least) else 0


def widen(values: np.ndarray) -> np.ndarray:
    """Half floats as float32."""
    return np.asarray(_every_half().take(values.view(np.uint16)))


@functools.cache
def _every_half() -> np.ndarray:
    return np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
