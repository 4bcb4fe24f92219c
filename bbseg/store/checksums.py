"""Checksums of an input that stays where it is, against which all that is read of it is held."""

import itertools
from collections.abc import Callable
from contextlib import suppress

import google_crc32c
import numpy as np

from bbseg.errors import MissingError
from bbseg.files.folder import Folder, Table
from bbseg.grid import Block, Grid, Region, Shape
from bbseg.store import older_formats

CHECKSUMS = "bbseg/checksums"
LONGEST_SIDE = 64


def write(root: Folder, block: Block, voxels: np.ndarray, chunk: Shape, offset: Shape) -> None:
    """The input has chunks of shape `chunk`, and the result begins `offset` voxels into it.

    Each checksum is of a box within one chunk, so that checking decodes no further chunks.
    """
    table = {}
    for name, start, stop, side, first in zip(
        "zyx", block.start, block.stop, chunk, offset, strict=True
    ):
        places = np.arange(start, stop)
        cuts = places[(places + first) % side % LONGEST_SIDE == 0]
        table[name] = np.union1d(cuts, [start, stop])
    sums = _checksums(voxels, block, [table[name] for name in "zyx"])
    (root / CHECKSUMS).write_table(block.index, table | {"checksums": sums})


def are_kept(root: Folder) -> bool:
    return root.exists(CHECKSUMS) or root.exists(older_formats.OUTLINES)


def checked(
    root: Folder, grid: Grid, box: Block, read: Callable[[Region], np.ndarray]
) -> np.ndarray | None:
    """The (c, z, y, x) voxels that `read` gives for `box`, or None if they have changed."""
    parts = [_within(_table(root, block), box) for block in grid.covering(box.start, box.stop)]
    if not (parts and all(box.shape)):
        return read(box.region)
    ends = np.array([[(cuts[0], cuts[-1]) for cuts in part[0]] for part in parts])
    around = Block.around(ends[..., 0], ends[..., 1])
    voxels = read(around.region)
    if all(np.array_equal(_checksums(voxels, around, cuts), sums) for cuts, sums in parts):
        return voxels[:, *box.within(around)]
    return None


def _table(root: Folder, block: Block) -> Table:
    with suppress(MissingError):
        return (root / CHECKSUMS).read_table(block.index)
    return older_formats.block_checksums(root, block)


def _within(table: Table, box: Block) -> tuple[list[np.ndarray], np.ndarray]:
    """The bounds along each axis of a block's boxes that overlap `box`, and their checksums."""
    bounds, rows = [], []
    for name, start, stop in zip("zyx", box.start, box.stop, strict=True):
        first = max(int(np.searchsorted(table[name], start, "right")) - 1, 0)
        bounds.append(table[name][first : np.searchsorted(table[name], stop) + 1])
        rows.append(slice(first, first + len(bounds[-1]) - 1))
    return bounds, table["checksums"][*rows]


def _checksums(voxels: np.ndarray, box: Block, bounds: list[np.ndarray]) -> np.ndarray:
    sides = [
        list(itertools.starmap(slice, itertools.pairwise((cuts - start).tolist())))
        for cuts, start in zip(bounds, box.start, strict=True)
    ]
    sums = [google_crc32c.value(voxels[:, *part].tobytes()) for part in itertools.product(*sides)]
    return np.array(sums, np.uint32).reshape([len(each) for each in sides])
