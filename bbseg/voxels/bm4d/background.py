"""Find the reference blocks that hold only noise on a smooth level, and so need no filtering."""

import itertools

import numpy as np
from scipy.special import chdtri

from bbseg.jit import compiled
from bbseg.voxels.bm4d.cube import LANES, SIDE, cut, load, store, total, zeros

Lattice = tuple[np.ndarray, np.ndarray, np.ndarray]  # the blocks' corners along z, y and x

ARM = 2  # a line detector covers this many voxels on each side of its centre
FALSE_ALARMS = 2e-5  # per voxel and detector
LEVEL_FALSE_ALARMS = 1e-3  # per block
DIRECTIONS = np.array([d for d in itertools.product((-1, 0, 1), repeat=3) if d > (0, 0, 0)])


def find_background(image: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Which blocks are empty, and the level (c, *lattice) of the empty blocks around each."""
    channels = len(image)
    means = np.empty((channels, *map(len, lattice)), np.float32)
    _block_means(image, lattice, means)
    empty = ~_has_detail(image, lattice, means)
    # A dim, broad object has no detail, but its mean stands out from its neighbours'.
    excess = LANES * np.square(means - _level(means, empty)).sum(0)
    empty &= excess < chdtri(channels, LEVEL_FALSE_ALARMS)
    return empty, _level(means, empty)


def _level(means: np.ndarray, empty: np.ndarray) -> np.ndarray:
    return _sum_neighbours(means * empty) / _sum_neighbours(empty.astype(np.float32)).clip(1)


def _sum_neighbours(values: np.ndarray) -> np.ndarray:
    """Sums over 3×3×3 lattice points."""
    for axis in (-3, -2, -1):
        source = values.swapaxes(0, axis)
        sums = source.copy(order="K")
        sums[1:] += source[:-1]
        sums[:-1] += source[1:]
        values = sums.swapaxes(0, axis)
    return values


def _has_detail(image: np.ndarray, lattice: Lattice, means: np.ndarray) -> np.ndarray:
    """Whether any voxel of each block, or a short line through it, stands out from the noise."""
    channels, *shape = image.shape
    # The border of zeros lets the detectors run over the flattened array, whole cubes at a time.
    depth, height, width = (n + 2 * ARM for n in shape)
    detail = np.zeros((channels, depth + 2, height, width), np.float32)
    block_of = tuple(
        np.searchsorted(corners, np.arange(n), "right") - 1
        for corners, n in zip(lattice, shape, strict=True)
    )
    _subtract_means(image, means, block_of, detail)
    alarms = np.zeros(detail.shape[1:], np.float32)
    steps = DIRECTIONS @ (height * width, width, 1)
    _detect(detail, steps, chdtri(channels, FALSE_ALARMS), alarms)
    share = np.empty((1, *means.shape[1:]), np.float32)
    _block_means(alarms[None], (lattice[0] + ARM, lattice[1] + ARM, lattice[2] + ARM), share)
    return share[0] > 0


@compiled()
def _block_means(image: np.ndarray, lattice: Lattice, means: np.ndarray) -> None:
    channels, depth, height, width = image.shape
    for c in range(channels):
        for k, z in enumerate(lattice[0]):
            for j, y in enumerate(lattice[1]):
                row = ((c * depth + z) * height + y) * width
                for i, x in enumerate(lattice[2]):
                    means[c, k, j, i] = total(cut(image, row + x)) / SIDE**3


@compiled()
def _subtract_means(
    image: np.ndarray, means: np.ndarray, block_of: Lattice, detail: np.ndarray
) -> None:
    channels, depth, height, width = image.shape
    for c in range(channels):
        for z in range(depth):
            for y in range(height):
                row = means[c, block_of[0][z], block_of[1][y]]
                for x in range(width):
                    mean = row[np.uintp(block_of[2][x])]
                    detail[c, z + ARM, y + ARM, x + ARM] = image[c, z, y, x] - mean


@compiled()
def _detect(detail: np.ndarray, steps: np.ndarray, limit: float, alarms: np.ndarray) -> None:
    """Count at each voxel the detectors whose chi-squared over the channels exceeds `limit`."""
    reach = ARM * steps.max()
    for at in range(reach, alarms.size - reach - LANES + 1, LANES):
        energy = zeros()
        for centre in range(at, detail.size, alarms.size):
            voxel = load(detail, centre)
            energy = energy + voxel * voxel
        count = energy > limit
        for step in steps:
            energy = zeros()
            for c in range(len(detail)):
                line = zeros()
                for along in range(-ARM, ARM + 1):
                    line = line + load(detail, c * alarms.size + at + along * step)
                energy = energy + line * line
            count = count + (energy > limit * (2 * ARM + 1))
        store(alarms, at, count)
