"""Coarser copies of the image and of the labels, for viewers."""

from dataclasses import replace
from typing import Any

import numpy as np

from bbseg.files.folder import Folder
from bbseg.grid import Block, Grid, level_factors, level_shape
from bbseg.light.copying.shrinking import commonest_label, mean_value
from bbseg.store.layout import IMAGE, Store
from bbseg.store.ome import LABELS
from bbseg.workers.runner import Runner

# With the copy's, so that they last as long as the image does.
IMAGE_MARKS = "copy/pyramid"


def build(runner: Runner, store: Store) -> None:
    """Make every level above the full-size arrays, resuming from the blocks that are done."""
    build_image(runner, store)
    marks = store.work("pyramids")
    for level, grid in _levels(store):
        for name in LABELS:
            store.ensure_array(f"labels/{name}/{level}", grid.shape, np.uint32, marks)
        runner.map_blocks("pyramids", _shrink_labels, grid, marks / str(level), store, level)


def build_image(runner: Runner, store: Store) -> None:
    build_levels(runner, store, "", store.work(IMAGE_MARKS), store.first_level + 1)


def make_first_level(store: Store, dtype: np.dtype) -> None:
    if level := store.first_level:
        geometry, block = store.geometry, store.shard(str(level))
        shape = (geometry.channels, *level_shape(geometry, level_factors(geometry)[level]))
        coarse = replace(store, geometry=replace(geometry, block=block))
        coarse.ensure_array(str(level), shape, dtype, store.work("copy"))


def write_first_level(voxels: np.ndarray, block: Block, store: Store) -> None:
    """From a block's (c, z, y, x) `voxels`."""
    if factors := level_factors(store.geometry)[: store.first_level + 1][1:]:
        for finer, coarser in zip([(1, 1, 1), *factors], factors, strict=False):
            voxels = mean_value(voxels, tuple(np.floor_divide(coarser, finer).tolist()))
        target: Any = store.root.writable_array(str(len(factors)))
        target[:, *block.coarser(factors[-1]).region] = voxels


def display_windows(store: Store) -> list[dict[str, float]]:
    """For each channel, the range of values that a viewer should show at first."""
    coarsest = store.zarr(str(len(level_factors(store.geometry)) - 1))
    windows = []
    for channel in range(store.geometry.channels):
        values = np.asarray(coarsest[channel, :, :, :], dtype=np.float64)
        values = values[np.isfinite(values)]
        low, start, end = np.quantile(values, [0, 0.01, 1]) if values.size else (0, 0, 0)
        end = end if end > start else start + 1
        # Averaging has dimmed thin neurites here; at full size they are brighter.
        limits = np.iinfo(coarsest.dtype) if coarsest.dtype.kind in "iu" else None
        low, high = (limits.min, limits.max) if limits else (low, 2 * end - start)
        window = {"min": low, "max": high, "start": start, "end": min(end, high)}
        windows.append({key: float(value) for key, value in window.items()})
    return windows


def _levels(store: Store) -> list[tuple[int, Grid]]:
    """Each level above the first, and its blocks."""
    geometry = store.geometry
    shapes = [level_shape(geometry, factors) for factors in level_factors(geometry)]
    return [(level, Grid(shape, geometry.block)) for level, shape in enumerate(shapes) if level]


def build_levels(runner: Runner, store: Store, prefix: str, marks: Folder, first: int = 1) -> None:
    full, factors = store.zarr(prefix + IMAGE), level_factors(store.geometry)
    for level, grid in _levels(store):
        if level < first or not (prefix or store.holds_level(factors[level])):
            continue
        store.ensure_array(f"{prefix}{level}", full.shape[:-3] + grid.shape, full.dtype, marks)
        runner.map_blocks("pyramids", _shrink, grid, marks / str(level), store, prefix, level)


def _shrink_labels(block: Block, store: Store, level: int) -> None:
    """A coarse voxel's neuron is that of its supervoxel, so that an edit can repaint any level."""
    ids = shrunk(block, store, "labels/supervoxels/", level)
    for name, labels in (("supervoxels", ids), ("neurons", store.supervoxels().neurons_at(ids))):
        store.root.writable_array(f"labels/{name}/{level}")[block.region] = labels


def _shrink(block: Block, store: Store, prefix: str, level: int) -> None:
    target: Any = store.root.writable_array(f"{prefix}{level}")
    target[..., *block.region] = shrunk(block, store, prefix, level)


def shrunk(block: Block, store: Store, prefix: str, level: int) -> np.ndarray:
    """A block of a level, from the level below. The image has no `prefix`."""
    source, factors = store.array(f"{prefix}{level - 1}"), level_factors(store.geometry)
    step = tuple(np.floor_divide(factors[level], factors[level - 1]).tolist())
    reduce = commonest_label if prefix else mean_value
    channels = (slice(None),) * (len(source.shape) - 3)
    result = np.empty(source.shape[:-3] + block.shape, source.dtype)
    # In pieces, each from about one block of the level below.
    piece = tuple(-(-side // s) for side, s in zip(store.geometry.block, step, strict=True))
    for part in Grid(block.shape, piece):
        sides = zip(block.start, part.start, part.stop, step, strict=True)
        region = tuple(slice((origin + a) * s, (origin + b) * s) for origin, a, b, s in sides)
        result[channels + part.region] = reduce(np.asarray(source[channels + region]), step)
    return result
