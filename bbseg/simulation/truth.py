"""Ground truth: which neurons own which voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bbseg.files.folder import Table
from bbseg.grid import Block, Grid, Shape

MARGIN = 2  # scoring a block needs the truth this many voxels beyond it
COLUMNS = ("voxel", "neuron", "centre")


@dataclass(frozen=True)
class Truth:
    """One row for each voxel of each neuron, so a voxel that two neurons share has two.

    The columns are `voxel` (n, 3), `neuron` (from 1) and `centre` (on the centre line).
    """

    grid: Grid
    rows: Table

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @property
    def labels(self) -> np.ndarray:
        """(z, y, x) neuron labels; a shared voxel has the highest of its owners'."""
        return labels_in(Block(0, (0, 0, 0), self.shape), self.rows)

    @property
    def shared(self) -> np.ndarray:
        """(z, y, x) mask of the voxels that several neurons own."""
        return owners_in(Block(0, (0, 0, 0), self.shape), self.rows) > 1

    def near(self, block: Block) -> Table:
        return rows_in(block.grown(MARGIN, self.shape), self.rows)


def rows_in(block: Block, rows: Table) -> Table:
    inside = ((rows["voxel"] >= block.start) & (rows["voxel"] < block.stop)).all(axis=1)
    return {name: column[inside] for name, column in rows.items()}


def labels_in(block: Block, rows: Table) -> np.ndarray:
    rows = rows_in(block, rows)
    labels = np.zeros(block.shape, np.uint32)
    np.maximum.at(labels, tuple((rows["voxel"] - block.start).T), rows["neuron"])
    return labels


def owners_in(block: Block, rows: Table) -> np.ndarray:
    """How many neurons own each voxel of a block."""
    owners = np.zeros(block.shape, np.uint16)
    np.add.at(owners, tuple((rows_in(block, rows)["voxel"] - block.start).T), 1)
    return owners


def joined(tables: Sequence[Table], channels: int) -> Table:
    """The rows of any number of drawn neurons, none included, as one table."""
    empty = {
        "voxel": np.empty((0, 3), np.int32),
        "neuron": np.empty(0, np.uint32),
        "centre": np.empty(0, bool),
        "light": np.empty((0, channels), np.float32),
    }
    return {name: np.concatenate([table[name] for table in (empty, *tables)]) for name in empty}
