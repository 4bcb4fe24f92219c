"""The voxels of chosen neurons, block by block, crossings included."""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np

from bbseg.files.folder import Table
from bbseg.grid import Block, Shape
from bbseg.kernels.columns import chosen
from bbseg.store.layout import SECOND_OWNERS, SUPERVOXELS, Store
from bbseg.store.supervoxel_table import Supervoxels

MOST_BLOCKS = 4


def blocks_of(store: Store, neurons: np.ndarray, margin: int = 0) -> list[Block]:
    """Of each block, the part in which these neurons may lie, or lie within `margin` voxels of."""
    grid = store.geometry.grid
    found: dict[int, list[Shape]] = defaultdict(list)
    for table in store.supervoxels().each_of(neurons):
        starts, stops = (table[name][table["voxels"] > 0] for name in ("start", "stop"))
        for index in grid.touched(starts - margin, stops + margin):
            if part := grid[index].near(starts, stops, margin):
                found[index] += [part.start, part.stop]
    return [
        replace(Block.around(np.array(corners), np.array(corners)), index=index)
        for index, corners in sorted(found.items())
    ]


def voxels_of(
    store: Store, neurons: np.ndarray, box: Block, shared: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Their (n, 3) voxels, counted from the corner of `box`, and the neuron of each.

    With `shared`, a voxel that two neurites share is listed for both.
    """
    voxels, _, owners = labelled_in(store, store.supervoxels(), neurons, box, shared)
    return voxels, owners


def labelled_in(
    store: Store, table: Supervoxels, neurons: np.ndarray, box: Block, shared: bool
) -> tuple[np.ndarray, ...]:
    """As `voxels_of` by this `table`: the voxels, and the supervoxel and neuron of each."""
    found = []
    for name in (SUPERVOXELS, SECOND_OWNERS) if shared else (SUPERVOXELS,):
        voxels, ids = store.read_voxels(name, box)
        owners = table.neurons_at(ids)
        wanted = np.isin(owners, neurons)
        found.append((voxels[wanted] - box.start, ids[wanted], owners[wanted]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def middles(rows: Table) -> np.ndarray:
    """A place in each of these supervoxels, or in format 1 the middle of its box."""
    return np.asarray(
        rows["anchor"] if "anchor" in rows else (rows["start"] + rows["stop"] - 1) / 2
    )


def points_in(store: Store, rows: Table, count: int) -> np.ndarray:
    """Up to `count` voxels that are spread evenly through these rows of the supervoxel table."""
    total = rows["voxels"].cumsum()
    picked = np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)
    distinct, times = np.unique(picked, return_counts=True)
    if "anchor" in rows and len(distinct) > count / 8:  # format 1 has none
        return np.asarray(rows["anchor"][picked])
    return np.concatenate(
        [_some_voxels(store, chosen(rows, row), n) for row, n in zip(distinct, times, strict=True)]
    )


def _some_voxels(store: Store, row: Table, count: int) -> np.ndarray:
    """From the first few blocks that hold any of one supervoxel."""

    def within(block: Block) -> np.ndarray:
        box = block.common(Block.around(row["start"][None], row["stop"][None]))
        return np.asarray(np.argwhere(store.read(SUPERVOXELS, box) == row["id"]) + box.start)

    found = filter(len, map(within, store.geometry.grid.covering(row["start"], row["stop"])))
    voxels = np.concatenate([*itertools.islice(found, MOST_BLOCKS)])
    return np.asarray(voxels[((np.arange(count) + 0.5) * len(voxels) / count).astype(int)])
