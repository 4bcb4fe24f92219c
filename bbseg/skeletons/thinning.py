"""Centre lines of the neurons in one block.

Each neuron in turn is drawn on one shared canvas and handled as a list of flat indices, so the
work grows with its voxels and not with its bounding box, which is often the whole block.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bbseg.grid import Shape
from bbseg.jit import compiled
from bbseg.voxels.neighbours import offsets
from bbseg.voxels.topology import is_simple

EMPTY, SOLID, RIM, ENCLOSED, OPEN = range(5)


class Line(NamedTuple):
    """Centre-line voxels, (n, 3), with the neurite's radius and its extent along z at each."""

    voxels: np.ndarray
    radii_um: np.ndarray
    heights_um: np.ndarray


class Canvas:
    """An empty box of `shape` with a rim, beyond which nothing is known."""

    def __init__(self, shape: Shape, voxel_size_um: tuple[float, ...]) -> None:
        volume = np.pad(np.zeros(shape, np.uint8), 1, constant_values=RIM)
        self.shape, self.flat = volume.shape, volume.ravel()
        self.strides = np.array([volume.shape[1] * volume.shape[2], volume.shape[2], 1])
        self.voxel_size_um = np.array(voxel_size_um)

    def centre_line(self, points: np.ndarray) -> Line:
        """The centre line of the (n, 3) voxels `points`."""
        voxels = _distinct((points + 1) @ self.strides)
        self.flat[voxels] = SOLID
        hollows = [self._hollows(voxels, axis) for axis in range(3)]
        voxels = _distinct(np.concatenate([voxels, *hollows]))
        self.flat[voxels] = SOLID
        beside = [voxels + step for step in (*self.strides, *-self.strides)]
        outside = _distinct(np.concatenate([near[self.flat[near] == EMPTY] for near in beside]))
        line = _thin(self.flat, voxels.copy(), self.strides, offsets(self.shape))
        self.flat[voxels] = SOLID
        heights_um = self._heights(line) * self.voxel_size_um[0]
        self.flat[voxels] = EMPTY
        centres = self._points(line)
        surface = KDTree(self._points(outside) * self.voxel_size_um, balanced_tree=False)
        depths_um = surface.query(centres * self.voxel_size_um)[0]
        # A block that lies wholly inside a cell body sees no surface.
        depths_um = np.minimum(depths_um, np.max(self.shape * self.voxel_size_um) / 2)
        radii_um = depths_um - self.voxel_size_um.min() / 2
        return Line(centres.astype(np.int32), radii_um.astype("f4"), heights_um.astype("f4"))

    def _heights(self, line: np.ndarray) -> np.ndarray:
        heights = np.ones(len(line))
        for step in (self.strides[0], -self.strides[0]):
            rows, here = np.arange(len(line)), line + step
            while (solid := self.flat[here] == SOLID).any():
                rows, here = rows[solid], here[solid] + step
                heights[rows] += 1
        return heights

    def _points(self, voxels: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(voxels, self.shape)) - 1

    def _hollows(self, voxels: np.ndarray, axis: int) -> np.ndarray:
        """Holes in the planes across `axis` that stack up to a lumen or a nucleus.

        The gap between two branches that cross twice is a hole too, but is wider than deep.
        """
        across, along = np.delete(self.strides, axis)
        inside, hole = _holes(self.flat, voxels, along, across)
        if not len(inside):
            return inside
        count = hole.max() + 1
        _, upper, lower = np.intersect1d(
            inside, inside + self.strides[axis], assume_unique=True, return_indices=True
        )
        stacked = coo_array((np.ones(len(upper)), (hole[upper], hole[lower])), (count, count))
        hollow = connected_components(stacked, directed=False)[1][hole].astype(np.int64)
        layers = _distinct(hollow * self.shape[axis] + self._points(inside)[:, axis])
        depth = np.bincount(layers // self.shape[axis])
        width = np.sqrt(np.bincount(hollow) / depth)
        return inside[(depth + 1 >= width)[hollow]]


def _distinct(indices: np.ndarray) -> np.ndarray:
    """Many times faster than `np.unique`, which hashes, on indices that are nearly in order."""
    indices = np.sort(indices)
    return indices[np.diff(indices, prepend=-1) > 0]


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


@compiled()
def _thin(
    flat: np.ndarray, voxels: np.ndarray, strides: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Peel `voxels` from each of the six sides in turn, keeping topology and tips."""
    peel = np.empty_like(voxels)
    left, before = len(voxels), -1
    while left != before:
        before = left
        for side in range(6):
            step = strides[side // 2] * (1 - 2 * (side % 2))
            count = 0
            for voxel in voxels[:left]:
                # Without a voxel behind it, a ribbon would unravel from one end to the other.
                if flat[voxel + step] != SOLID and flat[voxel - step] == SOLID:
                    peel[count] = voxel
                    count += _removable(flat, voxel, steps)
            for voxel in peel[:count]:
                if _removable(flat, voxel, steps):
                    flat[voxel] = EMPTY
            count = 0
            for voxel in voxels[:left]:
                voxels[count] = voxel
                count += flat[voxel] == SOLID
            left = count
    return voxels[:left]


@compiled()
def _removable(flat: np.ndarray, voxel: int, steps: np.ndarray) -> bool:
    around = 0
    for bit in range(26):
        if flat[voxel + steps[bit]] == SOLID:
            around |= 1 << bit
    is_tip = around & (around - 1) == 0
    return not is_tip and is_simple(around)
