"""Denoised light as half floats. NumPy converts those slowly, so both ways go by a table."""

import functools

import numpy as np

from bbseg.jit import compiled

MOST = 60000.0
RUN = 32  # most light is 0, so this many voxels are checked at once for any


def compact(light: np.ndarray, sigma: float, least: float) -> np.ndarray:
    """`light * sigma`, coarsely, and 0 where its norm over the channels is under `least`.

    What lies far below the noise would only fill the disk, and take time to decode.
    """
    step = 2.0 ** np.floor(np.log2(sigma / 8))
    found, scale = np.zeros(light.shape, np.uint16), np.float32(sigma / step)
    _look_up(light, scale, np.float32(least / sigma), _halves(step), found)
    return found.view(np.float16)


@functools.lru_cache(1)
def _halves(step: float) -> np.ndarray:
    return (np.arange(min(MOST / step, 2**20) + 1) * step).astype(np.float16).view(np.uint16)


@functools.cache
def widening() -> np.ndarray:
    """The float32 value of each half float, by its bits."""
    return np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)


@compiled()
def _look_up(
    light: np.ndarray, scale: np.float32, least: np.float32, table: np.ndarray, found: np.ndarray
) -> None:
    last, power = np.float32(len(table) - 1), np.empty(light.shape[3], np.float32)
    for k, j in np.ndindex(light.shape[1:3]):
        power[:] = 0
        for c in range(len(light)):
            line = light[c, k, j]
            for i in range(len(power)):
                power[i] += max(line[i], np.float32(0)) ** 2
        for i in range(len(power)):
            for c in range(len(light) * (power[i] >= least * least)):
                steps = light[c, k, j, i] * scale + np.float32(0.5)
                found[c, k, j, i] = table[np.uint32(min(steps, last) if steps > 0 else 0)]
