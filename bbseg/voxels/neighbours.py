"""Chosen voxels as rows of a list, with a quick way to their 26 neighbours."""

from typing import NamedTuple

import numpy as np

from bbseg.grid import Shape
from bbseg.jit import compiled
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


def colours_at(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (n, c) float32 colours of (c, z, y, x) `image` in `mask`, in C order."""
    z, y, x = np.unravel_index(np.flatnonzero(mask), mask.shape)
    return np.ascontiguousarray(image[:, z, y, x].T, np.float32)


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
        for step in cloud.steps[:13]:
            other = cloud.rows[place + step]
            if other >= 0 and labels[other] == labels[row] and parent[other] != parent[row]:
                a, b = find(parent, np.int32(row)), find(parent, other)
                parent[max(a, b)] = min(a, b)
    return numbered(parent)
