"""Put back the dim, one-voxel neurites that filtering removes.

No single block tells such a neurite from noise, but it leaves a long bright path in what the
filter took away. The paths are found by dynamic programming, on volumes that are padded and
flattened so that a neighbour is a constant step away. They hold bytes, since the time goes on
moving them through memory.
"""

from collections.abc import Sequence

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.neighbours import INSIDE
from bbseg.light.denoising.bm4d.background import sum_neighbours

ARM = 5  # a path runs this many voxels to each side of its centre
# Sums along a path, in deviations of the noise. Noise alone passes at a few voxels per million.
PATH_LIMIT, ARM_LIMIT, CENTRE_LIMIT = 26.0, 9.0, 1.0
CAP = 4.0  # the most that one voxel adds to a path, so that hot pixels make no line
LEVELS = 5  # to a deviation, so that an arm's sum fits a signed byte
WALL = -128  # the padding, which no path crosses
CELL = 5  # the local noise is measured over 3×3×3 cells of this side
REACH = 2  # a restored voxel gains the mean of what the path voxels this close to it lost
RUN = 256  # so many voxels are checked at once for any that may be on a path


def restore_lines(image: np.ndarray, estimate: np.ndarray, origin: Sequence[int]) -> None:
    """Add to `estimate` the lines that `image` has and it lacks."""
    padded = np.full(np.add(image.shape[1:], 2), WALL, np.int8)
    _measure_loss(image, estimate, origin, padded[INSIDE])
    marked = _find_paths(padded)
    voxels = np.column_stack(np.unravel_index(np.flatnonzero(marked), marked.shape)) - 1
    on_path = marked[INSIDE]
    gains = np.zeros((len(voxels), len(image)), np.float32)
    _mean_loss(image, estimate, on_path, voxels, gains)
    estimate[:, *voxels.T] += gains.T


def _measure_loss(
    image: np.ndarray, estimate: np.ndarray, origin: Sequence[int], out: np.ndarray
) -> None:
    """The brightness that the filter took from each voxel, in LEVELS of the local noise.

    The noise is measured again, on its bright side, because any excess over the nominal noise
    (from clipping, shot noise or a low sigma) would fill the background with paths.
    """
    z, y, x = ((np.arange(out.shape[axis]) + origin[axis] % CELL) // CELL for axis in range(3))
    loss = np.empty(out.shape, np.float32)
    columns = np.zeros((z[-1] + 1, y[-1] + 1, len(x)), np.float32)
    _sum_loss(image, estimate, z, y, loss, columns)
    energy = np.add.reduceat(columns, np.unique(x, return_index=True)[1], axis=2)
    counts = np.einsum("i,j,k->ijk", *map(np.bincount, (z, y, x)))
    variance = 2 * sum_neighbours(energy) / sum_neighbours(counts)
    gain = (LEVELS * variance.clip(1) ** -0.5).astype(np.float32)
    _to_levels(loss, z, y, gain.take(x, axis=2), out)


def _find_paths(volume: np.ndarray) -> np.ndarray:
    """Marks the bright paths. A path advances along one axis and may drift in the others."""
    loss = volume.ravel()
    ahead, behind, spare = (loss.copy() for _ in range(3))
    on_path = np.zeros(loss.shape, bool)
    strides = np.array([volume[0].size, volume.shape[2], 1])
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
        _mark(loss, ahead, behind, across[across != 0], on_path)
    return on_path.reshape(volume.shape)


@compiled()
def _sum_loss(
    image: np.ndarray,
    estimate: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    loss: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Fill `loss`, and add the squares of its bright side to the `columns` of cells."""
    scale = np.float32(len(image) ** -0.5)
    for k, j in np.ndindex(loss.shape[:2]):
        line, energy = loss[k, j], columns[z[k], y[j]]
        line[:] = 0
        for c in range(len(image)):
            noisy, filtered = image[c, k, j], estimate[c, k, j]
            for i in range(len(line)):
                line[i] += (noisy[i] - filtered[i]) * scale
        for i in range(len(line)):
            bright = min(max(line[i], np.float32(0)), np.float32(CAP))
            energy[i] += bright * bright


@compiled()
def _to_levels(
    loss: np.ndarray, z: np.ndarray, y: np.ndarray, gain: np.ndarray, out: np.ndarray
) -> None:
    least, most = np.float32(WALL), np.float32(CAP * LEVELS)
    for k, j in np.ndindex(loss.shape[:2]):
        line, gains, levels = loss[k, j], gain[z[k], y[j]], out[k, j]
        for i in range(len(line)):
            levels[i] = np.int8(np.rint(max(least, min(most, line[i] * gains[i]))))


@compiled()
def _extend(
    loss: np.ndarray, shorter: np.ndarray, steps: np.ndarray, margin: int, longer: np.ndarray
) -> None:
    """The best sum along a path from each voxel, given that of paths one voxel shorter."""
    a, b, c, d, e, f, g, h, i = [shorter[margin + step :] for step in steps]
    own, out = loss[margin:], longer[margin:-margin]
    for n in range(len(out)):
        out[n] = own[n] + max(np.int8(0), a[n], b[n], c[n], d[n], e[n], f[n], g[n], h[n], i[n])


@compiled()
def _mark(
    loss: np.ndarray, ahead: np.ndarray, behind: np.ndarray, across: np.ndarray, on_path: np.ndarray
) -> None:
    """Mark the voxels whose path is bright on both sides and beats the paths beside it."""
    for first in range(0, len(loss), RUN):
        own, front, back = loss[first : first + RUN], ahead[first:], behind[first:]
        best = np.int16(0)
        for n in range(len(own)):
            best = max(best, np.int16(front[n] + back[n] - own[n]))
        for at in range(first, first + len(own) * (best > PATH_LIMIT * LEVELS)):
            path, arm = ahead[at] + behind[at] - loss[at], min(ahead[at], behind[at]) - loss[at]
            bright = path > PATH_LIMIT * LEVELS and arm > ARM_LIMIT * LEVELS
            if bright and loss[at] > CENTRE_LIMIT * LEVELS:
                rival = 0
                for step in across:
                    rival = max(rival, ahead[at + step] + behind[at + step] - loss[at + step])
                on_path[at] |= path > rival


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
