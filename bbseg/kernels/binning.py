"""Between a fine grid and a coarser one: mean light one way, and smooth outlines the other."""

from collections.abc import Callable

import numpy as np

from bbseg.grid import Block, Grid, Shape
from bbseg.jit import compiled

# A fine voxel is filled if this share of the coarse voxels around it is. Under a half, so that a
# neurite that is one voxel wide stays in one piece where it runs diagonally.
LEAST_FILLED = 0.4


def for_kernels(channel: np.ndarray) -> np.ndarray:
    """As float32, unless it is of the commonest type. Each type is compiled for anew."""
    return np.ascontiguousarray(channel, None if channel.dtype == np.uint16 else np.float32)


def binned(image: np.ndarray, bins: Shape) -> np.ndarray:
    """The float32 means of a (c, z, y, x) image over boxes of (z, y, x) `bins` voxels.

    Boxes at the far faces may be smaller. Voxels that are not finite are left out.
    """
    shape = [-(-n // side) for n, side in zip(image.shape[1:], bins, strict=True)]
    means = np.empty((len(image), *shape), np.float32)
    for channel, out in zip(image, means, strict=True):
        _bin(for_kernels(channel), *bins, out)
    return means


def binned_box(
    read: Callable[[Block], np.ndarray], channels: int, fine: Grid, box: Block, bins: Shape
) -> np.ndarray:
    """A `box` of the `binned` image, which is `read` about a block of the `fine` grid at a time."""
    means = np.empty((channels, *box.shape), np.float32)
    for piece in Grid(box.shape, Grid(fine.block, bins).counts):
        voxels = read(piece.shifted(box.start).finer(bins).grown(0, fine.shape))
        means[:, *piece.region] = binned(voxels, bins)
    return means


@compiled()
def _bin(channel: np.ndarray, deep: int, high: int, wide: int, out: np.ndarray) -> None:
    totals, counts = np.empty((2, channel.shape[2]), np.float32)
    for k, j in np.ndindex(out.shape[:2]):
        totals[:], counts[:] = 0, 0
        for z in range(k * deep, min((k + 1) * deep, channel.shape[0])):
            for y in range(j * high, min((j + 1) * high, channel.shape[1])):
                line = channel[z, y]
                for x in range(len(line)):
                    known = np.isfinite(np.float32(line[x]))
                    totals[x] += np.float32(line[x]) if known else np.float32(0)
                    counts[x] += np.float32(known)
        for i in range(out.shape[2]):
            total = count = np.float32(0)
            for x in range(i * wide, min((i + 1) * wide, len(totals))):
                total, count = total + totals[x], count + counts[x]
            out[k, j, i] = total / count


def spread_out(
    coarse: np.ndarray, shape: Shape, groups: np.ndarray, bins: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) `coarse` voxels of a box of `shape`, `bins` times as fine and smoothly outlined.

    `groups` has a whole number for each of them; borders between groups are
    smoothed too. Returns the (n, 3) fine voxels, and for each the row of the coarse one that it
    takes after.
    """
    if max(bins) == 1:
        return coarse, np.arange(len(coarse))
    rows = np.full(shape, -1, np.int32)
    rows[*coarse.T] = np.arange(len(coarse))
    fine = np.full(np.multiply(shape, bins), -1, np.int32)
    _spread(np.pad(rows, 1, "edge"), groups.astype(np.int64), *bins, fine)
    places = np.flatnonzero(fine >= 0)
    return np.column_stack(np.unravel_index(places, fine.shape)), fine.flat[places]


@compiled()
def _spread(
    rows: np.ndarray, groups: np.ndarray, deep: int, high: int, wide: int, fine: np.ndarray
) -> None:
    """Goes through the cells whose corners are the centres of eight voxels of the padded `rows`."""
    corners, weights = np.empty(8, np.int32), np.empty(8)
    for k, j, i in np.ndindex(rows.shape[0] - 1, rows.shape[1] - 1, rows.shape[2] - 1):
        for n in range(8):
            corners[n] = rows[k + n // 4, j + n // 2 % 2, i + n % 2]
        if corners.max() < 0:
            continue
        for dz, dy, dx in np.ndindex(deep, high, wide):
            z, y, x = _fine(k, dz, deep), _fine(j, dy, high), _fine(i, dx, wide)
            if min(z, y, x) < 0 or z >= len(fine) or y >= fine.shape[1] or x >= fine.shape[2]:
                continue
            u, v, w = _beyond(z, k, deep), _beyond(y, j, high), _beyond(x, i, wide)
            for n in range(8):
                weights[n] = (u if n // 4 else 1 - u) * (v if n // 2 % 2 else 1 - v)
                weights[n] *= (w if n % 2 else 1 - w) * (corners[n] >= 0)
            if weights.sum() >= LEAST_FILLED:
                fine[z, y, x] = _elected(corners, weights, groups)


@compiled()
def _fine(cell: int, step: int, side: int) -> int:
    return (cell - 1) * side + side // 2 + step


@compiled()
def _beyond(fine: int, cell: int, side: int) -> float:
    """How far a fine voxel lies into its cell, from 0 to 1."""
    return (fine + 0.5) / side + 0.5 - cell


@compiled()
def _elected(corners: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> int:
    """The weightiest corner of the weightiest group."""
    best, most = -1, 0.0
    for n in range(8):
        if weights[n] > 0:
            votes = weights[n] * 1e-3
            for m in range(8):
                votes += weights[m] * (groups[corners[m]] == groups[corners[n]])
            if votes > most:
                best, most = corners[n], votes
    return best
