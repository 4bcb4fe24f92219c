"""Chosen voxels as rows of a list, with a quick way to their 26 neighbours."""

import math
from typing import NamedTuple

import numpy as np

from bbseg.grid import Shape
from bbseg.jit import compiled
from bbseg.kernels.half_floats import RUN, widened
from bbseg.kernels.unions import find, numbered

# The first 13 steps lead to the neighbours that come earlier in C order.
STEPS = np.array([step for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]) - 1
INSIDE = (slice(1, -1),) * 3


def offsets(shape: Shape, steps: np.ndarray = STEPS) -> np.ndarray:
    """Flat offsets of (n, 3) `steps` in a C-ordered array of `shape`."""
    return np.asarray(steps @ [shape[1] * shape[2], shape[2], 1], np.int64)


class Cloud(NamedTuple):
    """The voxels of a mask, in C order. Row i has the neighbours `rows[places[i] + steps]`.

    `rows` is padded and holds -1 outside the mask, which spares kernels their bounds checks.
    """

    places: np.ndarray
    rows: np.ndarray
    steps: np.ndarray


def cloud_of(mask: np.ndarray, steps: np.ndarray = STEPS) -> Cloud:
    padded = np.pad(mask, np.abs(steps).max(axis=0)[:, None])
    places = np.flatnonzero(padded)
    rows = np.full(padded.size, -1, np.int32)
    rows[places] = np.arange(len(places), dtype=np.int32)
    return Cloud(places, rows, offsets(padded.shape, steps))


def cloud_at(places: np.ndarray, shape: Shape, steps: np.ndarray = STEPS) -> Cloud:
    """Of the voxels at these sorted flat `places` in an array of `shape`."""
    margin = np.abs(steps).max(axis=0)
    padded = tuple((shape + 2 * margin).tolist())
    places, rows = places_in(places, shape, margin, padded), np.full(math.prod(padded), -1, "i4")
    rows[places] = np.arange(len(places), dtype=np.int32)
    return Cloud(places, rows, offsets(padded, steps))


def among(cloud: Cloud, rows: np.ndarray) -> Cloud:
    """The cloud of only these rows, given in order or as flags. The given one is used up."""
    places = cloud.places[rows]
    cloud.rows[cloud.places] = -1
    cloud.rows[places] = np.arange(len(places), dtype=np.int32)
    return Cloud(places, cloud.rows, cloud.steps)


@compiled()
def voxels_in(mask: np.ndarray) -> np.ndarray:
    """The (n, 3) voxels of a mask, in C order: `np.argwhere`, several times as fast."""
    found, count = np.empty((np.count_nonzero(mask) + 1, 3), np.intp), 0
    for z, y in np.ndindex(mask.shape[:2]):
        line = mask[z, y]
        for first in range(0, len(line), RUN):
            run, lit = line[first : first + RUN], False
            for x in range(len(run)):
                lit |= run[x]
            for x in range(len(run) * lit):
                found[count, 0], found[count, 1], found[count, 2] = z, y, first + x
                count += run[x]
    return found[:count]


@compiled()
def places_in(places: np.ndarray, shape: Shape, corner: np.ndarray, box: Shape) -> np.ndarray:
    """Flat `places` in an array of `shape`, in a `box` that has it at `corner`, or -1."""
    found = np.empty(len(places), np.int64)
    for n, place in enumerate(places):
        line, x = divmod(np.uint32(place), np.uint32(shape[2]))
        z, y = divmod(np.uint32(line), np.uint32(shape[1]))
        k, j, i = z + corner[0], y + corner[1], x + corner[2]
        inside = (0 <= k < box[0]) & (0 <= j < box[1]) & (0 <= i < box[2])
        found[n] = (k * box[1] + j) * box[2] + i if inside else -1
    return found


def colours_at(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """The (n, c) float32 colours of a float16 (c, z, y, x) `image` at (n, 3) `voxels`."""
    return np.asarray(_colours_at(np.ascontiguousarray(image, "f2").view("u2"), voxels))


@compiled()
def _colours_at(bits: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    colours = np.empty((len(voxels), len(bits)), np.float32)
    for n in range(len(voxels)):
        for c in range(len(bits)):
            colours[n, c] = widened(bits[c, voxels[n, 0], voxels[n, 1], voxels[n, 2]])
    return colours


def painted(mask: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A volume that holds `values` in `mask` and 0 elsewhere."""
    volume = np.zeros(mask.shape, values.dtype)
    volume[mask] = values
    return volume


@compiled()
def connected_regions(cloud: Cloud, labels: np.ndarray) -> np.ndarray:
    """Number, from 0, the 26-connected regions in which the rows' `labels` are equal."""
    parent = np.arange(len(labels)).astype(np.int32)
    for row, place in enumerate(cloud.places):
        # Along a row of one label, the voxel before has met all but the neighbours ahead.
        follows = row > 0 and cloud.places[row - 1] == place - 1 and labels[row - 1] == labels[row]
        if follows:
            parent[row] = parent[row - 1]
        for k in range(2 * follows, 13, 1 + 2 * follows):
            other = cloud.rows[np.uintp(place + cloud.steps[k])]
            at = np.uintp(other if other >= 0 else row)
            if (labels[at] == labels[row]) & (parent[at] != parent[row]):
                a, b = find(parent, np.int32(row)), find(parent, other)
                parent[max(a, b)] = min(a, b)
    return numbered(parent)
