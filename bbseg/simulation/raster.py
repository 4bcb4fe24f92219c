"""From a tree in µm to the voxels that it fills."""

from typing import NamedTuple

import numpy as np

from bbseg.grid import Shape
from bbseg.jit import compiled
from bbseg.read.text.swc import Tree
from bbseg.simulation import arbors


class Raster(NamedTuple):
    """One entry for each voxel of a tree."""

    flat: np.ndarray  # sorted indices into the flattened stack
    depth_um: np.ndarray  # below the tree's surface
    radius_um: np.ndarray  # of the neurite there
    centre: np.ndarray  # whether it is on the centre line


def rasterise(tree: Tree, shape: Shape, size_um: np.ndarray, least_z_um: float = 0.0) -> Raster:
    """The voxels of a stack of `shape` that a tree fills, which may be none.

    The centre line always belongs, so that a neurite thinner than a voxel stays connected.
    A tube reaches at least `least_z_um` up and down, so that it can keep its width between slices.
    """
    # Short tubes fill most of their bounding boxes; much shorter than wide, they only overlap.
    step_um = max(6 * size_um.min(), tree.radii.min() if len(tree.radii) else 0)
    tree = arbors.subdivided(tree, step_um)
    above = arbors.parents_or_self(tree)
    ends = np.stack([tree.points, tree.points[above]], axis=1).astype(float)
    radii = np.stack([tree.radii, np.minimum(tree.radii[above], 2 * tree.radii)], 1).astype(float)
    reach = np.maximum(radii.max(axis=1, keepdims=True), [least_z_um, 0, 0])
    low = np.floor((ends.min(axis=1) - reach) / size_um).clip(0, shape).astype(np.int64)
    high = (np.ceil((ends.max(axis=1) + reach) / size_um) + 1).clip(0, shape).astype(np.int64)
    boxes = (high - low).prod(axis=1)
    seen = boxes > 0
    flat, (depth, widths) = np.empty(boxes.sum(), np.int64), np.empty((2, boxes.sum()), np.float32)
    count = _fill_tubes(
        ends[seen],
        radii[seen],
        low[seen],
        high[seen],
        size_um,
        least_z_um,
        np.array(shape),
        flat,
        depth,
        widths,
    )

    along = np.linspace(0, 1, round(2 * step_um / size_um.min()) + 1)[:, None, None]
    line = np.rint((along * ends[seen, 0] + (1 - along) * ends[seen, 1]) / size_um).reshape(-1, 3)
    inside = ((line >= 0) & (line < shape)).all(axis=1)
    line_flat = np.ravel_multi_index(tuple(line[inside].astype(np.int64).T), shape)
    line_widths = np.tile(radii[seen, 0].astype(np.float32), len(along))[inside]

    voxels, row = np.unique(np.concatenate([flat[:count], line_flat]), return_inverse=True)
    (deepest, widest), centre = np.zeros((2, len(voxels)), np.float32), np.zeros(len(voxels), bool)
    np.maximum.at(deepest, row[:count], depth[:count])
    np.maximum.at(widest, row, np.concatenate([widths[:count], line_widths]))
    centre[row[count:]] = True
    return Raster(voxels, deepest, widest, centre)


@compiled()
def _fill_tubes(
    ends: np.ndarray,
    radii: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    size_um: np.ndarray,
    least_z_um: float,
    shape: np.ndarray,
    flat: np.ndarray,
    depth: np.ndarray,
    widths: np.ndarray,
) -> int:
    """Write the voxels of each round-ended tube to the last three arrays; return how many."""
    count = 0
    for i in range(len(ends)):
        az = ends[i, 1, 0] - ends[i, 0, 0]
        ay = ends[i, 1, 1] - ends[i, 0, 1]
        ax = ends[i, 1, 2] - ends[i, 0, 2]
        squared_length = az * az + ay * ay + ax * ax + 1e-12
        squeeze = min(radii[i, 0] / least_z_um, 1.0) if least_z_um else 1.0
        for z in range(low[i, 0], high[i, 0]):
            pz = z * size_um[0] - ends[i, 0, 0]
            for y in range(low[i, 1], high[i, 1]):
                py = y * size_um[1] - ends[i, 0, 1]
                for x in range(low[i, 2], high[i, 2]):
                    px = x * size_um[2] - ends[i, 0, 2]
                    t = min(max((pz * az + py * ay + px * ax) / squared_length, 0.0), 1.0)
                    above = squeeze * (pz - t * az)
                    off = np.sqrt(above**2 + (py - t * ay) ** 2 + (px - t * ax) ** 2)
                    radius = radii[i, 0] + t * (radii[i, 1] - radii[i, 0])
                    if off <= radius:
                        flat[count] = (z * shape[1] + y) * shape[2] + x
                        depth[count], widths[count] = radius - off, radius
                        count += 1
    return count
