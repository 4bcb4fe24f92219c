"""Recognising a result's input, also after it has been touched, copied, moved or converted."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from bbseg.config import Settings
from bbseg.errors import DamagedError, MissingError
from bbseg.grid import Block
from bbseg.light.copying.stage import read_grid
from bbseg.proofreading.repaint import THREADS
from bbseg.read.stack import Stack
from bbseg.store import checksums
from bbseg.store.layout import IMAGE, Store, store_of
from bbseg.workers.progress import counting
from bbseg.workers.stage import digest


def fingerprint(stack: Stack, settings: Settings) -> str:
    """Of the input's files as they are now, and of what is chosen from them."""
    return digest([stack.identity, settings.input.model_dump(exclude={"voxel_size_um"})])


def has_same_voxels(store: Store, record: dict[str, Any], stack: Stack, settings: Settings) -> bool:
    """Unless the files are as they were, all voxels are held against those of the result."""
    before, old = record["input"], store_of(store.root, record)
    if before.get("fingerprint") == fingerprint(stack, settings):
        return True
    alike = (tuple(before["shape"]), before["dtype"]) == (stack.shape, stack.dtype.name)
    if not (alike and record["stages"].get("copy", {}).get("complete")):
        return False
    grid = old.geometry.grid

    def same(box: Block) -> bool:
        with suppress(MissingError, DamagedError):
            if old.copied:
                return np.array_equal(old.read(IMAGE, box), stack.read(box.region), equal_nan=True)
            return checksums.checked(old.root, grid, box, stack.read) is not None
        return False

    boxes = read_grid(stack, grid) if old.copied else grid
    with counting("compare", len(boxes)) as advance, ThreadPoolExecutor(THREADS) as pool:
        for agrees in pool.map(same, boxes):
            if not agrees:
                pool.shutdown(cancel_futures=True)
                return False
            advance()
    return True
