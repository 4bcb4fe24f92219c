"""Finding the lumens of thick neurites whose membrane alone is labelled."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bbseg.grid import Shape
from bbseg.jit import compiled

EMPTY, SOLID, RIM, ENCLOSED, OPEN = range(5)
# Anything less is a pit that noise has left in a label.
LEAST_VOXELS = 12


def empty_canvas(shape: Shape) -> np.ndarray:
    """A box with a rim of one voxel, beyond which nothing is known."""
    return np.pad(np.zeros(shape, np.uint8), 1, constant_values=RIM)


def lumens(canvas: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """What the flat indices `voxels` enclose, likewise. The `canvas` is left empty."""
    canvas.ravel()[voxels] = SOLID
    found = np.unique(np.concatenate([_hollows(canvas, voxels, axis) for axis in range(3)]))
    canvas.ravel()[voxels] = EMPTY
    return found


def _hollows(canvas: np.ndarray, voxels: np.ndarray, axis: int) -> np.ndarray:
    """Holes in the planes across `axis` that stack up to a lumen or a nucleus.

    The gap between two branches that cross twice is a hole too, but is wider than deep.
    """
    across, along = np.delete(canvas.strides, axis)
    step, side = canvas.strides[axis], canvas.shape[axis]
    inside, hole = _holes(canvas.ravel(), voxels, along, across)
    if len(inside) < LEAST_VOXELS:
        return inside[:0]
    count = hole.max() + 1
    _, upper, lower = np.intersect1d(inside, inside + step, assume_unique=True, return_indices=True)
    stacked = coo_array((np.ones(len(upper)), (hole[upper], hole[lower])), (count, count))
    hollow = connected_components(stacked, directed=False)[1][hole].astype(np.int64)
    depth = np.bincount(np.unique(hollow * side + inside // step % side) // side)
    size = np.bincount(hollow)
    return inside[((depth + 1 >= np.sqrt(size / depth)) & (size >= LEAST_VOXELS))[hollow]]


@compiled()
def _holes(
    flat: np.ndarray, voxels: np.ndarray, along: int, across: int
) -> tuple[np.ndarray, np.ndarray]:
    """Empty voxels that `voxels` enclose within a plane, and the number of each one's hole."""
    seen = np.empty(len(flat), np.int64)  # only the part that is used gets memory
    holes = np.empty(len(flat), np.int32)
    stack = np.empty(len(flat), np.int64)
    total = count = 0
    for voxel in voxels:
        if flat[voxel + along] != EMPTY:
            continue
        first, height, leaks = total, 1, False
        stack[0] = seen[total] = voxel + along
        flat[voxel + along] = ENCLOSED
        total += 1
        # Depth first, a flood in the open soon meets the rim or the trail of an earlier flood.
        while height and not leaks:
            height -= 1
            here = stack[height]
            for near in (here + across, here - across, here - along, here + along):
                if flat[near] == EMPTY:
                    flat[near] = ENCLOSED
                    stack[height] = seen[total] = near
                    height += 1
                    total += 1
                elif flat[near] == RIM or flat[near] == OPEN:
                    leaks = True
        for i in range(first, total):
            holes[i] = count
            if leaks:
                flat[seen[i]] = OPEN
        count += not leaks
    kept = 0
    for i in range(total):
        enclosed = flat[seen[i]] == ENCLOSED
        flat[seen[i]] = EMPTY
        if enclosed:
            seen[kept], holes[kept] = seen[i], holes[i]
            kept += 1
    return seen[:kept].copy(), holes[:kept].copy()
