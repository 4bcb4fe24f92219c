"""Denoised light as half floats, which NumPy converts slowly and numba not at all."""

import functools

import numpy as np

from bbseg.grid import Region
from bbseg.jit import compiled

MOST = 60000.0
RUN = 32  # most light is 0, so this many voxels are checked at once for any


def compact(light: np.ndarray, region: Region, sigma: float, least: float) -> np.ndarray:
    """A `region` of `light * sigma`, coarsely, and 0 where the channels' norm is under `least`.

    What lies far below the noise would only fill the disk, and take time to decode.
    """
    step, corner = 2.0 ** np.floor(np.log2(sigma / 8)), tuple(side.start for side in region)
    found, scale = np.zeros(light[:, *region].shape, np.uint16), np.float32(sigma / step)
    _look_up(light, corner, scale, np.float32(least / sigma), _halves(step), found)
    return found.view(np.float16)


@functools.lru_cache(1)
def _halves(step: float) -> np.ndarray:
    return (np.arange(min(MOST / step, 2**20) + 1) * step).astype(np.float16).view(np.uint16)


@compiled(_nrt=False)
def widened(bits: np.uint16) -> np.float32:
    """The finite half float with these bits. The factor mends the bias of its exponent."""
    moved = np.uint32((bits & 0x7FFF) << 13 | (bits & 0x8000) << 16)
    return moved.view(np.float32) * np.float32(2.0**112)


@compiled()
def _look_up(
    light: np.ndarray,
    corner: tuple[int, int, int],
    scale: np.float32,
    least: np.float32,
    table: np.ndarray,
    found: np.ndarray,
) -> None:
    (z, y, x), (channels, depth, height, width) = corner, found.shape
    last, power = np.float32(len(table) - 1), np.empty(width, np.float32)
    for k, j in np.ndindex(depth, height):
        power[:] = 0
        for c in range(channels):
            line = light[c, z + k, y + j][x:]
            for i in range(width):
                power[i] += max(line[i], np.float32(0)) ** 2
        for first in range(0, width, RUN):
            run, lit = power[first : first + RUN], False
            for i in range(len(run)):
                lit |= run[i] >= least * least
            for c in range(channels * lit):
                line, out = light[c, z + k, y + j][x + first :], found[c, k, j][first:]
                for i in range(len(run)):
                    steps = line[i] * scale + np.float32(0.5)
                    kept = (steps > 0) & (run[i] >= least * least)
                    out[i] = table[np.uint32(min(steps, last) if kept else 0)]


def widen(values: np.ndarray) -> np.ndarray:
    """Half floats as float32."""
    return np.asarray(_every_half().take(values.view(np.uint16)))


@functools.cache
def _every_half() -> np.ndarray:
    return np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
