"""The box that holds a stack's data. Padding around it costs no time and changes no label.

From calibration to merging, stages work on that box as if it were the stack.
"""

from dataclasses import replace

import numpy as np

from bbseg.execution.runner import Runner
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import IMAGE, Store

# Data thinner than this is more likely an object on a noiseless background.
THINNEST = 16


def find(runner: Runner, store: Store) -> None:
    """Only the blocks at the stack's faces are looked at; those within are taken for data."""
    geometry, marks = store.geometry, store.work("calibrate") / "extent"
    grid, last = geometry.grid, np.subtract(geometry.shape, 1)
    outer = [block for block in grid if 0 in block.start or (block.stop > last).any()]
    runner.map_blocks("extent", _data_box, outer, marks, store)
    boxes = [marks.read_table(block.index)["box"] for block in outer]
    if min(grid.counts) > 2:
        boxes.append(np.array([geometry.block, np.subtract(grid.counts, 1) * geometry.block]))
    corners = np.concatenate(boxes)
    start, stop = (
        (corners.min(axis=0), corners.max(axis=0)) if len(corners) else (0 * last, last + 1)
    )
    if ((stop - start < THINNEST) & (stop - start <= last)).any():
        start, stop = 0 * last, last + 1
    store.tables.write_table("extent", {"start": start, "stop": stop})


def _data_box(block: Block, store: Store) -> Table:
    image = store.read(IMAGE, block)
    data = ((image != 0) & np.isfinite(image) if image.dtype.kind == "f" else image).any(axis=0)
    lines = [np.flatnonzero(data.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(lines[0]):
        return {"box": np.empty((0, 3), int)}
    return {"box": np.transpose([(line[0], line[-1] + 1) for line in lines]) + block.start}


def inside(store: Store) -> Store:
    """The store as those stages see it."""
    if not store.tables.exists("extent.npz"):
        return store
    box = store.tables.read_table("extent")
    geometry = replace(store.geometry, shape=tuple((box["stop"] - box["start"]).tolist()))
    return replace(store, geometry=geometry, corner=tuple(box["start"].tolist()))


def overlap(block: Block, inner: Store) -> Block | None:
    """The part of a block of the whole stack that lies in the box, in the box's coordinates."""
    start, stop = (
        np.subtract(corner, inner.corner).clip(0, inner.geometry.shape).tolist()
        for corner in (block.start, block.stop)
    )
    part = Block(block.index, tuple(start), tuple(stop))
    return part if all(part.shape) else None
