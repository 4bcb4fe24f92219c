"""Making single files of a result again: those that follow from its others, or from its input."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from bbseg.grid import Block, Grid, level_factors, level_shape
from bbseg.light import pyramids
from bbseg.proofreading.repaint import THREADS
from bbseg.read.stack import Stack
from bbseg.store.contents import ARRAY_HEADER, SHARD
from bbseg.store.layout import IMAGE, Store
from bbseg.store.older_formats import lists_its_files
from bbseg.store.ome import LABELS


def can_remake(store: Store, name: str, with_input: bool = False) -> bool:
    if ARRAY_HEADER.fullmatch(name):
        return lists_its_files(store.record())
    if not (shard := SHARD.fullmatch(name)):
        return False
    if shard["array"] == pyramid_arrays(store)[0] and shard["array"].isdecimal():
        return with_input
    return follows_from_others(shard["array"])


def follows_from_others(array: str) -> bool:
    return array.startswith("labels/neurons/") or _level(array) > 0


def remake(store: Store, names: Collection[str], stack: Stack | None = None) -> None:
    """Those that are of arrays. All others must be whole. `stack` is for the full-size image."""
    for array in (found[1] for found in map(ARRAY_HEADER.fullmatch, names) if found):
        shape, dtype = array_grid(store, array).shape, "uint32"
        if array.isdecimal():
            shape, dtype = (store.geometry.channels, *shape), store.record()["input"]["dtype"]
        store.root.describe_array(array, shape, dtype, store.shard(array))
    # Each after those that it follows from.
    shards = sorted(
        (shard["array"].startswith("labels/neurons/"), _level(shard["array"]), shard[0])
        for shard in filter(None, map(SHARD.fullmatch, names))
    )
    with ThreadPoolExecutor(THREADS) as pool:
        for _, group in groupby(shards, key=lambda shard: shard[:2]):
            list(pool.map(partial(_write, store, stack), (name for *_, name in group)))


def _write(store: Store, stack: Stack | None, name: str) -> None:
    array, block = located(store, name)
    values = stack.read(block.region) if stack and array == IMAGE else due(store, array, block)
    store.root.remove(name)  # or the Zarr library would read it first
    target: Any = store.root.writable_array(array)
    target[..., *block.region] = values


def due(store: Store, array: str, block: Block) -> np.ndarray:
    """What a block must hold, of an array that `follows_from_others`."""
    level = _level(array)
    if array.startswith("labels/neurons/"):
        ids = store.read(f"labels/supervoxels/{level}", block)
        return store.supervoxels().neurons_at(ids)
    return pyramids.shrunk(block, store, array.removesuffix(str(level)), level)


def located(store: Store, name: str) -> tuple[str, Block]:
    """The array and the block that a shard's file holds."""
    array, _, position = name.rpartition("/c/")
    return array, array_grid(store, array).at([int(n) for n in position.split("/")[-3:]])


def pyramid_arrays(store: Store) -> list[str]:
    """Every level of the image and of the labels that the result holds."""
    levels = list(enumerate(level_factors(store.geometry)))
    image = [str(level) for level, factors in levels if store.holds_level(factors)]
    return image + [f"labels/{name}/{level}" for name in LABELS for level, _ in levels]


def array_grid(store: Store, array: str) -> Grid:
    geometry = store.geometry
    return Grid(level_shape(geometry, level_factors(geometry)[_level(array)]), store.shard(array))


def _level(array: str) -> int:
    return int(last) if (last := array.rpartition("/")[2]).isdecimal() else 0
