"""Find the reference blocks that hold only noise on a smooth level, and so need no filtering."""

import numpy as np
from scipy.special import chdtri

from bbseg.jit import compiled
from bbseg.light.denoising.cube import LANES, cut, haar, larger, total, zeros

Lattice = tuple[np.ndarray, ...]  # the reference blocks' corners along z, y and x

DETAIL_FALSE_ALARMS = 3e-4  # per Haar coefficient
LEVEL_FALSE_ALARMS = 1e-2  # per block
VOXEL_WEIGHT = 0.5  # single voxels have heavier tails than coefficients, so they count for less


def find_background(image: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Which blocks are empty, and the level (c, *lattice) of the empty blocks around each."""
    channels = len(image)
    means = np.empty((channels, *map(len, lattice)), np.float32)
    empty = np.empty(means.shape[1:], bool)
    _survey(image, lattice, chdtri(channels, DETAIL_FALSE_ALARMS), means, empty)
    # A dim, broad object has no detail, but its mean stands out from its neighbours'.
    excess = LANES * np.square(means - _level(means, empty)).sum(0)
    empty &= excess < chdtri(channels, LEVEL_FALSE_ALARMS)
    return empty, _level(means, empty)


def sum_neighbours(values: np.ndarray) -> np.ndarray:
    """Sums over 3×3×3 neighbourhoods in the last three axes."""
    for axis in (-3, -2, -1):
        source = values.swapaxes(0, axis)
        sums = source.copy(order="K")
        sums[1:] += source[:-1]
        sums[:-1] += source[1:]
        values = sums.swapaxes(0, axis)
    return values


def _level(means: np.ndarray, empty: np.ndarray) -> np.ndarray:
    counts = sum_neighbours(empty.astype(np.float32)).clip(1)
    return np.ascontiguousarray(sum_neighbours(means * empty) / counts)


@compiled()
def _survey(
    image: np.ndarray, lattice: Lattice, limit: float, means: np.ndarray, empty: np.ndarray
) -> None:
    """Take each block's mean, and test its voxels and Haar coefficients by chi-squared."""
    channels, depth, height, width = image.shape
    for k, z in enumerate(lattice[0]):
        for j, y in enumerate(lattice[1]):
            for i, x in enumerate(lattice[2]):
                by_voxel = by_coefficient = zeros()
                for c in range(channels):
                    block = cut(image, ((c * depth + z) * height + y) * width + x)
                    means[c, k, j, i] = mean = total(block) / LANES
                    detail = block - mean
                    coefficients = haar(detail)
                    by_voxel = by_voxel + detail * detail
                    by_coefficient = by_coefficient + coefficients * coefficients
                energy = larger(by_voxel * VOXEL_WEIGHT, by_coefficient)
                empty[k, j, i] = total(energy > limit) == 0
