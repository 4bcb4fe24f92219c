"""Recognising an input that was read in place, after it has been moved or copied."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from bbseg.execution.progress import counting
from bbseg.grid import Block
from bbseg.io import in_place
from bbseg.io.stack import Stack
from bbseg.io.store import Store, geometry_of, is_copied, read_record
from bbseg.stages.repaint import THREADS


def as_recorded(store: Store, stack: Stack) -> Stack:
    """`stack` with the identity that the result has on record, if it has the same voxels."""
    record = read_record(store.root)
    if not record or is_copied(record):
        return stack
    before = {key: record["input"].get(key) for key in stack.identity}
    if before == stack.identity or geometry_of(record) != store.geometry:
        return stack
    if in_place.is_linked_to(store, stack) or _same_voxels(store, stack):
        return replace(stack, identity=before)
    return stack


def _same_voxels(store: Store, stack: Stack) -> bool:
    """A copy has other times of change, so all of it is held against the blocks' checksums."""
    outlines, grid = store.work("copy/outlines"), store.geometry.grid
    if not {f"{block.index}.npz" for block in grid} <= set(outlines.names()):
        return False

    def same(block: Block) -> bool:
        expected = outlines.read_table(block.index)["checksum"]
        return bool(in_place.checksum(stack.read(block.region)) == expected)

    with counting("compare", len(grid)) as advance, ThreadPoolExecutor(THREADS) as pool:
        for agrees in pool.map(same, grid):
            if not agrees:
                pool.shutdown(cancel_futures=True)
                return False
            advance()
    return True
