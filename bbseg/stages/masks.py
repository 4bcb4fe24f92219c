"""The voxels of chosen neurons, block by block, crossings included."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bbseg.grid import Block, Grid
from bbseg.io.folder import Table
from bbseg.io.store import SECOND_OWNERS, SUPERVOXELS, Store


@dataclass(frozen=True)
class Part:
    """A block, and only as much of the supervoxel table as a task on it needs."""

    block: Block
    supervoxels: np.ndarray  # ascending
    neurons: np.ndarray

    def voxels(
        self, store: Store, box: Block, shared: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chosen (n, 3) voxels, counted from the corner of `box`, and the neuron of each.

        With `shared`, a voxel that two neurites share is listed for both.
        """
        points, neurons = [], []
        for name in (SUPERVOXELS, SECOND_OWNERS) if shared else (SUPERVOXELS,):
            ids = store.read(name, box).ravel()
            filled = np.flatnonzero(ids)
            rows = np.searchsorted(self.supervoxels[:-1], ids[filled])
            chosen = self.supervoxels[rows] == ids[filled]
            points.append(np.column_stack(np.unravel_index(filled[chosen], box.shape)))
            neurons.append(self.neurons[rows[chosen]])
        return np.concatenate(points), np.concatenate(neurons)


def parts(
    grid: Grid, places: Table, neuron: np.ndarray, chosen: np.ndarray, halo: int
) -> Iterator[Part]:
    """A part for each block in which one of the supervoxels marked in `chosen` lies.

    `places` is the table of blocks. A part also knows the supervoxels within `halo` of it.
    """
    rows = np.flatnonzero(chosen[places["supervoxel"]])
    rows = rows[np.argsort(places["block"][rows], kind="stable")]
    blocks, firsts = np.unique(places["block"][rows], return_index=True)
    held = dict(zip(blocks.tolist(), np.split(places["supervoxel"][rows], firsts)[1:], strict=True))
    for index in held:
        box = grid[index].grown(halo, grid.shape)
        near = [held[b.index] for b in grid.covering(box.start, box.stop) if b.index in held]
        ids = np.unique(np.concatenate(near))
        yield Part(grid[index], ids, neuron[ids])
