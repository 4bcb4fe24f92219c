"""Quicker ways to blur and to add noise, which give other pixels with the same statistics."""

import math
from functools import cache

import numpy as np
from scipy.special import ndtri, pdtr

from bbseg.jit import compiled

# From this many photons on, a count is drawn from a skewed Gaussian and not from Poisson's law.
MANY_PHOTONS = 8
STEPS_PER_PHOTON, MOST_COUNTED = 256, 32  # the rows and columns of that law's table
DRAWS = 2**24  # as many as float32 counts exactly
BITS = 16  # of a voxel's random word, for each look-up of a Gaussian number
BAND_ROWS = 24  # of a blur matrix at a time: few enough to skip most of its zeros


def blurred(light: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Apply to each axis of `light` a matrix that is zero away from its diagonal."""
    for axis, weights in enumerate(matrices):
        lines = light.reshape(math.prod(light.shape[:axis]), light.shape[axis], -1)
        out = np.empty((len(lines), len(weights), lines.shape[2]), np.float32)
        for start in range(0, len(weights), BAND_ROWS):
            rows = slice(start, start + BAND_ROWS)
            used = np.flatnonzero(weights[rows].any(axis=0))
            band = slice(used[0], used[-1] + 1)
            if axis == light.ndim - 1:
                np.matmul(lines[:, band, 0], weights[rows, band].T, out=out[:, rows, 0])
            else:
                np.matmul(weights[rows, band], lines[:, band], out=out[:, rows])
        light = out.reshape(*light.shape[:axis], -1, *light.shape[axis + 1 :])
    return light


def noisy(rng: np.random.Generator, light: np.ndarray, photons: float, white: float) -> np.ndarray:
    """`light` as counted with `photons` per unit, plus white noise of σ `white`; float32."""
    words = rng.bit_generator.random_raw(light.size)
    counted = _noisy(words, light.ravel(), photons, white, *_tables())
    return np.asarray(counted).reshape(light.shape)


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Gaussian quantiles; and for each mean, the draws from which a count exceeds 0, 1, etc."""
    bell = ndtri((np.arange(2**BITS) + 0.5) / 2**BITS)
    means = np.arange(MANY_PHOTONS * STEPS_PER_PHOTON + 1) / STEPS_PER_PHOTON
    limits = DRAWS * pdtr(np.arange(MOST_COUNTED), means[:, None])
    return bell.astype(np.float32), limits.astype(np.float32)


@compiled(fastmath=True)
def _noisy(
    words: np.ndarray,
    light: np.ndarray,
    photons: float,
    white: float,
    bell: np.ndarray,
    limits: np.ndarray,
) -> np.ndarray:
    out = np.empty(len(light), np.float32)
    mask = 2**BITS - 1
    for i in range(len(light)):
        word, mean = np.int64(words[i]), max(photons * light[i], 0.0)
        if mean < MANY_PHOTONS:
            row, draw = int(mean * STEPS_PER_PHOTON + 0.5), np.float32((word >> BITS) & (DRAWS - 1))
            # A binary search without branches, which the processor could not predict.
            count, step = 0, MOST_COUNTED // 2
            while step:
                count += step * (draw >= limits[row, count + step - 1])
                step //= 2
            caught = float(count)
        else:
            # The sum of two look-ups reaches further into the tails than one.
            z = (bell[(word >> BITS) & mask] + bell[(word >> 2 * BITS) & mask]) * 0.5**0.5
            caught = max(np.rint(mean + np.sqrt(mean) * z + (z * z - 1) / 6), 0.0)
        out[i] = caught / photons + white * bell[word & mask]
    return out
