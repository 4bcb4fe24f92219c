"""The topographic map (the paper's equation 1) and its watershed."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.neighbours import Cloud
from bbseg.kernels.unions import find, numbered

# The neighbours that share a face with a voxel, as positions in STEPS. With steps to one side
# only, a basin would leak diagonally past an object's edges.
FACES = (4, 10, 12, 13, 15, 21)
# Heights are rounded to this share of the flooding depth, so that they sort in linear time.
LEVELS_PER_DEPTH = 8


@compiled()
def topographic_map(cloud: Cloud, colours: np.ndarray) -> np.ndarray:
    """For each row, the largest step in any channel to a neighbour along any axis."""
    height = np.zeros(len(colours), np.float32)
    for row, place in enumerate(cloud.places):
        for axis in FACES:
            other = cloud.rows[place + cloud.steps[axis]]
            if other >= 0:
                for c in range(colours.shape[1]):
                    height[row] = max(height[row], abs(colours[other, c] - colours[row, c]))
    return height


def watershed(cloud: Cloud, height: np.ndarray, colours: np.ndarray, depth: float) -> np.ndarray:
    """Number, from 0, the basins of `height` that are at least `depth` deep.

    A voxel on the boundary of several basins goes to the one nearest in mean colour.
    """
    levels = np.minimum(height * (LEVELS_PER_DEPTH / depth), 2**16 - 1).astype(np.uint16)
    return np.asarray(_flood(cloud, levels, np.argsort(levels, kind="stable"), colours))


@compiled()
def _flood(cloud: Cloud, levels: np.ndarray, order: np.ndarray, colours: np.ndarray) -> np.ndarray:
    # A basin's root is its lowest voxel, and holds the basin's size and summed colour.
    parent = np.full(len(levels), -1, np.int32)
    size = np.ones(len(levels), np.int32)
    total = colours.copy()
    flooded, met = np.full(len(cloud.rows), -1, np.int32), np.empty(27, np.int32)
    for row in order:
        # Without a branch, so that the neighbours are all fetched from memory at once.
        place, near, before = cloud.places[row], 0, np.int32(-1)
        for k in range(26):
            met[near] = basin = flooded[np.uintp(place + cloud.steps[k])]
            near += (basin >= 0) & (basin != before)
            before = basin if basin >= 0 else before
        count, last = 0, -1
        for k in range(near):
            if met[k] != last:
                last = met[count] = find(parent, met[k])
                count += 1
        if count == 0:
            parent[row] = flooded[place] = row
            continue
        shallow = np.int64(levels[row]) - LEVELS_PER_DEPTH
        best, least = met[0], np.inf
        for k in range(count if count > 1 else 0):
            basin = met[k]
            distance = 0.0 if levels[basin] <= shallow else 1e9
            for c in range(colours.shape[1]):
                distance += (total[basin, c] / size[basin] - colours[row, c]) ** 2
            if distance < least:
                best, least = basin, distance
        if levels[best] > shallow:
            for k in range(count):
                best = met[k] if levels[met[k]] < levels[best] else best
        parent[row] = flooded[place] = best
        _absorb(best, np.int32(row), size, total)
        for k in range(count):
            basin = met[k]
            if basin != best and parent[basin] == basin and levels[basin] > shallow:
                parent[basin] = best
                _absorb(best, basin, size, total)
    return numbered(parent)


@compiled(_nrt=False)
def _absorb(basin: np.int32, other: np.int32, size: np.ndarray, total: np.ndarray) -> None:
    size[basin] += size[other]
    for c in range(total.shape[1]):
        total[basin, c] += total[other, c]
