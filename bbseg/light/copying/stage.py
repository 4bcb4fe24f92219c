"""The first pass over the voxels: each block is copied, surveyed and shrunk for the pyramid.

No later stage then depends on the input's format. One that stays where it is gets checksums.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bbseg.files.folder import chunk_side
from bbseg.grid import Block, Grid, Shape
from bbseg.light import extent, projections, pyramids
from bbseg.light.calibration import stage as calibration
from bbseg.light.copying.maxima import greatest_along_axes
from bbseg.read.stack import Stack
from bbseg.store import checksums
from bbseg.store.layout import IMAGE, Store
from bbseg.workers.progress import counting
from bbseg.workers.runner import Runner, cluster_failures

LEAST_BUDGET_BYTES = 2**26
# A read may hold this much for each value of a block: well under what later stages need.
BUDGET_BYTES_PER_VALUE = 12
# Reading whole blocks may decode the file this many times. Beyond that, regrouping costs less.
MOST_WASTE = 1.3
# So many more blocks a side are tried, to meet the bounds of the file's pieces.
MORE_BLOCKS = 3
STAGED_PLANES = 64
DASK_BATCH = 1024


def copy(runner: Runner, store: Store, stack: Stack) -> None:
    if isinstance(stack.array, np.ndarray):
        copy_array(store, stack.array)
        return
    _make_room(store, stack.shape, stack.dtype)
    if stack.array is not None:
        _copy_dask_array(runner, store, stack.array)
    else:
        _copy_files(runner, store, stack)
    runner.call(projections.gather_raw, store)


def copy_array(store: Store, image: np.ndarray) -> None:
    """This process holds the voxels: writing them costs less than sending them."""
    marks = store.work("copy")
    _make_room(store, image.shape, image.dtype.newbyteorder("="))
    Runner().map_blocks("copy", _from_array, store.geometry.grid, marks / "blocks", store, image)
    projections.gather_raw(store)


def _make_room(store: Store, shape: Shape, dtype: np.dtype) -> None:
    if store.copied:
        store.ensure_array(IMAGE, shape, dtype, store.work("copy"))
    pyramids.make_first_level(store, dtype)
    if calibration.surveys_blocks(store):
        calibration.make_room_for_survey(store, "copy")


def read_grid(stack: Stack, grid: Grid) -> Grid:
    """The boxes in which to read all of `stack`, in about the memory of one of these blocks."""
    channels = stack.shape[0]
    budget = max(BUDGET_BYTES_PER_VALUE * channels * math.prod(grid.block), LEAST_BUDGET_BYTES)
    most_voxels = budget // (channels * stack.dtype.itemsize)
    return Grid(grid.shape, read_shape(grid.shape, grid.block, stack.native_chunk, most_voxels))


def read_shape(shape: Shape, block: Shape, native: Shape, most_voxels: int) -> Shape:
    """What to read at once, within `most_voxels`, so that the file's pieces are decoded about once.

    That is whole blocks if it can be. Otherwise it is whole pieces, such as a few planes.
    """

    def voxels(sides: Sequence[int]) -> int:
        return math.prod(map(min, sides, shape))

    def waste(sides: Sequence[int]) -> float:
        return math.prod(map(_times_decoded, shape, native, sides))

    def fitted(sides: list[int], steps: Shape) -> list[int]:
        for axis, step in enumerate(steps):
            while voxels(sides) > most_voxels and sides[axis] > step:
                sides[axis] -= step
        return sides

    least = [-(-piece // b) * b for piece, b in zip(native, block, strict=True)]
    choices = (range(a, a + MORE_BLOCKS * b + 1, b) for a, b in zip(least, block, strict=True))
    fitting = [sides for sides in itertools.product(*choices) if voxels(sides) <= most_voxels]
    if good := [sides for sides in fitting if waste(sides) <= MOST_WASTE]:
        return min(good, key=voxels)
    steps = tuple(b if p >= n else p for p, n, b in zip(native, shape, block, strict=True))
    pieces = [-(-max(p, b) // step) * step for p, b, step in zip(native, block, steps, strict=True)]
    pieces = fitted(pieces, tuple(map(max, steps, native)))
    # If even one piece is too large, it is decoded again for each part.
    return tuple(fitted(pieces, block))


def _times_decoded(length: int, piece: int, side: int) -> float:
    """Along one axis, if it is read in steps of `side`."""
    cuts = np.arange(side, length, side)
    return 1 + np.count_nonzero(cuts % piece) * piece / length


def _copy_files(runner: Runner, store: Store, stack: Stack) -> None:
    marks, grid = store.work("copy"), store.geometry.grid
    reads = read_grid(stack, grid)
    sides = zip(reads.block, grid.block, grid.shape, strict=True)
    if all(side % b == 0 or side >= n for side, b, n in sides):
        runner.map_blocks("copy", _from_file, reads, marks / "blocks", store, stack, IMAGE)
        return
    if not store.copied:
        runner.map_blocks("copy", _from_file, grid, marks / "blocks", store, stack, IMAGE)
        return
    # A shard has one writer, so other reads go through an array that is sharded as they are.
    staging, path = marks / "staging", "bbseg/work/copy/staging/array"
    if not marks.exists("regrouped"):
        # Deeper reads would only take more memory, and be harder to share out evenly.
        depth, *rest = reads.block
        enough = -(-STAGED_PLANES // stack.native_chunk[0]) * stack.native_chunk[0]
        reads = Grid(grid.shape, (min(depth, enough), *rest))
        thin = replace(store, geometry=replace(store.geometry, block=reads.block))
        chunk = tuple(
            chunk_side(side if side % b else b)
            for side, b in zip(reads.block, grid.block, strict=True)
        )
        thin.ensure_array(path, stack.shape, stack.dtype, staging, chunk)
        runner.map_blocks("read", _from_file, reads, staging, thin, stack, path)
        runner.map_blocks("copy", _from_array, grid, marks / "blocks", store, store.array(path))
        marks.write_bytes("regrouped", b"")
    staging.remove()


def _from_file(tile: Block, store: Store, stack: Stack, path: str) -> None:
    voxels = stack.read(tile.region)
    for block in store.geometry.grid.covering(tile.start, tile.stop):
        _write(voxels[:, *block.within(tile)], block, store, path)
        if not store.copied:
            first = tuple(side.start for side in stack.view.roi)
            part = voxels[:, *block.within(tile)]
            checksums.write(store.root, block, part, stack.native_chunk, first)


def _from_array(block: Block, store: Store, array: Any) -> None:
    _write(array[:, *block.region], block, store)


def _write(voxels: np.ndarray, block: Block, store: Store, path: str = IMAGE) -> None:
    """All that later stages would decode the block for is done here too."""
    target: Any = store.root.writable_array(path) if store.copied else store.source
    if store.copied:
        target[:, *block.region] = voxels
    if path == IMAGE:
        voxels = np.ascontiguousarray(voxels, target.dtype)
        pyramids.write_first_level(voxels, block, store)
        if calibration.surveys_blocks(store):
            calibration.survey_block(voxels, block, store, "copy")
        along = greatest_along_axes(voxels)
        maxima = projections.maxima(store.geometry, block, along)
        (store.work("copy") / "maxima").write_table(block.index, maxima)
        outline = {"data": extent.data_corners(voxels, along) + block.start}
        (store.work("copy") / "outlines").write_table(block.index, outline)


def _copy_dask_array(runner: Runner, store: Store, array: Any) -> None:
    import dask

    grid, done = store.geometry.grid, set((store.work("copy") / "blocks").names())
    pieces = array.rechunk((-1, *grid.block)).to_delayed().ravel()
    left = [block for block in grid if f"{block.index}.npz" not in done]
    write = dask.delayed(_write_and_mark, pure=False)
    with counting("copy", len(grid), len(grid) - len(left)) as advance, cluster_failures("copy"):
        # Blocks of one batch share the chunks they are cut from.
        for first in range(0, len(left), DASK_BATCH):
            batch = left[first : first + DASK_BATCH]
            writes = [write(pieces[block.index], block.index, store) for block in batch]
            if runner.client is None:
                dask.compute(*writes, scheduler="synchronous")
            else:
                runner.gather(runner.client.compute(writes))
            for _ in batch:
                advance()


def _write_and_mark(voxels: np.ndarray, index: int, store: Store) -> None:
    _write(voxels, store.geometry.grid[index], store)
    (store.work("copy") / "blocks").write_table(index, {})
