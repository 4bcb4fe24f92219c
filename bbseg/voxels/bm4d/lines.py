"""Put back the dim, one-voxel neurites that filtering removes.

No single block tells such a neurite from noise, but it leaves a long bright path in what the
filter took away. The paths are found by dynamic programming, on volumes that are padded and
flattened so that a neighbour is a constant step away.
"""

from collections.abc import Sequence

import numpy as np

from bbseg.jit import compiled
from bbseg.voxels.bm4d.background import sum_neighbours
from bbseg.voxels.bm4d.cube import LANES, larger, load, store, total, zeros

ARM = 5  # a path runs this many voxels to each side of its centre
# Sums along a path, in deviations of the noise. Noise alone passes at a few voxels per million.
PATH_LIMIT, ARM_LIMIT, CENTRE_LIMIT = 26.0, 9.0, 1.0
CAP = 4.0  # the most that one voxel adds to a path, so that hot pixels make no line
WALL = -1e3  # the padding, which no path crosses
CELL = 5  # the local noise is measured over 3×3×3 cells of this side
REACH = 2  # a restored voxel gains the mean of what the path voxels this close to it lost


def restore_lines(image: np.ndarray, estimate: np.ndarray, origin: Sequence[int]) -> None:
    """Add to `estimate` the lines that `image` has and it lacks."""
    depth, height, width = image.shape[1:]
    spare_planes = 1 + LANES // ((height + 2) * (width + 2))  # room for the last cube
    padded = np.full((depth + 2 + spare_planes, height + 2, width + 2), WALL, np.float32)
    inside = np.s_[1 : depth + 1, 1:-1, 1:-1]
    _measure_loss(image, estimate, origin, padded[inside])
    on_path = _find_paths(padded)[inside] > 0
    voxels = np.transpose(np.unravel_index(np.flatnonzero(on_path), on_path.shape)).copy()
    gains = np.zeros((len(voxels), len(image)), np.float32)
    _mean_loss(image, estimate, on_path, voxels, gains)
    estimate[:, *voxels.T] += gains.T


def _measure_loss(
    image: np.ndarray, estimate: np.ndarray, origin: Sequence[int], out: np.ndarray
) -> None:
    """The brightness that the filter took from each voxel, in deviations of the local noise.

    The noise is measured again, on its bright side, because any excess over the nominal noise
    (from clipping, shot noise or a low sigma) would fill the background with paths.
    """
    loss = np.zeros(out.shape, np.float32)
    for noisy, filtered in zip(image, estimate, strict=True):
        loss += noisy
        loss -= filtered
    loss /= len(image) ** 0.5
    z, y, x = ((np.arange(loss.shape[axis]) + origin[axis] % CELL) // CELL for axis in range(3))
    energy = np.zeros((z[-1] + 1, y[-1] + 1, x[-1] + 1), np.float32)
    _sum_bright_squares(loss, z, y, x, energy)
    counts = np.einsum("i,j,k->ijk", *map(np.bincount, (z, y, x)))
    variance = 2 * sum_neighbours(energy) / sum_neighbours(counts)
    gain = (variance.clip(1) ** -0.5).astype(np.float32)
    for cell, gains in enumerate(gain):
        planes = slice(*np.searchsorted(z, (cell, cell + 1)))
        np.minimum(loss[planes] * gains[y][:, x], CAP, out=out[planes])


def _find_paths(loss: np.ndarray) -> np.ndarray:
    """Non-zero on the bright paths. A path advances along one axis and may drift in the others."""
    ahead, behind, spare = (loss.copy() for _ in range(3))
    on_path = np.zeros(loss.shape, np.float32)
    strides = np.array([loss[0].size, loss.shape[2], 1])
    margin = strides.sum()
    for axis in range(3):
        along, *others = np.roll(strides, axis)
        across = np.add.outer(*np.outer(others, (-1, 0, 1))).ravel()
        for step, arms in (along, ahead), (-along, behind):
            shorter = loss
            for remaining in range(ARM, 0, -1):
                longer = arms if remaining % 2 else spare
                _extend(loss, shorter, across + step, margin, longer)
                shorter = longer
        _mark(loss, ahead, behind, across[across != 0], margin, on_path)
    return on_path


@compiled()
def _sum_bright_squares(
    loss: np.ndarray, z: np.ndarray, y: np.ndarray, x: np.ndarray, energy: np.ndarray
) -> None:
    for k in range(len(z)):
        for j in range(len(y)):
            row = energy[z[k], y[j]]
            for i in range(len(x)):
                bright = min(max(loss[k, j, i], np.float32(0)), np.float32(CAP))
                row[np.uintp(x[i])] += bright * bright


@compiled()
def _extend(
    loss: np.ndarray, shorter: np.ndarray, steps: np.ndarray, margin: int, longer: np.ndarray
) -> None:
    """The best sum along a path from each voxel, given that of paths one voxel shorter."""
    for at in range(margin, loss.size - margin - LANES + 1, LANES):
        best = zeros()
        for step in steps:
            best = larger(best, load(shorter, at + step))
        store(longer, at, best + load(loss, at))


@compiled()
def _mark(
    loss: np.ndarray,
    ahead: np.ndarray,
    behind: np.ndarray,
    across: np.ndarray,
    margin: int,
    on_path: np.ndarray,
) -> None:
    """Mark the voxels whose path is bright on both sides and beats the paths beside it."""
    for at in range(margin, loss.size - margin - LANES + 1, LANES):
        centre = load(loss, at)
        front, back = load(ahead, at) - centre, load(behind, at) - centre
        path = front + centre + back
        found = (path > PATH_LIMIT) * (centre > CENTRE_LIMIT)
        found = found * (front > ARM_LIMIT) * (back > ARM_LIMIT)
        if total(found) > 0:
            for step in across:
                rival = load(ahead, at + step) + load(behind, at + step) - load(loss, at + step)
                found = found * (path > rival)
            store(on_path, at, load(on_path, at) + found)


@compiled()
def _mean_loss(
    image: np.ndarray,
    estimate: np.ndarray,
    on_path: np.ndarray,
    voxels: np.ndarray,
    means: np.ndarray,
) -> None:
    channels, depth, height, width = image.shape
    for n in range(len(voxels)):
        z, y, x = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        count = 0
        for k in range(max(z - REACH, 0), min(z + REACH + 1, depth)):
            for j in range(max(y - REACH, 0), min(y + REACH + 1, height)):
                for i in range(max(x - REACH, 0), min(x + REACH + 1, width)):
                    if on_path[k, j, i]:
                        count += 1
                        for c in range(channels):
                            means[n, c] += image[c, k, j, i] - estimate[c, k, j, i]
        for c in range(channels):
            means[n, c] /= count
