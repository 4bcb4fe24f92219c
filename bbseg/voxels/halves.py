"""Denoised light as half floats. NumPy converts those slowly, so both ways go by a table."""

import numpy as np

from bbseg.jit import compiled

MOST = 60000.0


def compact(light: np.ndarray, sigma: float) -> np.ndarray:
    """`light * sigma` without what lies far below the noise, which would only fill the disk."""
    step = 2.0 ** np.floor(np.log2(sigma / 8))
    table = (np.arange(min(MOST / step, 2**20) + 1) * step).astype(np.float16)
    return np.asarray(_looked_up(light, np.float32(sigma / step), table.view(np.uint16))).view("f2")


def widened(halves: np.ndarray) -> np.ndarray:
    """As float32."""
    table = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
    return np.asarray(_taken(table, halves.ravel().view(np.uint16))).reshape(halves.shape)


@compiled()
def _looked_up(light: np.ndarray, scale: np.float32, table: np.ndarray) -> np.ndarray:
    found, last = np.empty(light.shape, table.dtype), np.float32(len(table) - 1)
    for c, k, j in np.ndindex(light.shape[:3]):
        line, out = light[c, k, j], found[c, k, j]
        for i in range(len(line)):
            steps = line[i] * scale + np.float32(0.5)
            out[i] = table[np.uint32(min(steps, last) if steps > 0 else np.float32(0))]
    return found


@compiled()
def _taken(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    found = np.empty(len(rows), table.dtype)
    for n, row in enumerate(rows):
        found[n] = table[row]
    return found
