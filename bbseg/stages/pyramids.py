"""Coarser copies of the image and of the labels, for viewers."""

import itertools
from collections.abc import Iterable

import numpy as np

from bbseg.execution.runner import Runner
from bbseg.grid import Block, Grid, Shape
from bbseg.io.folder import Folder
from bbseg.io.ome import LABELS, level_factors, level_shape
from bbseg.io.store import IMAGE, Store


def build(runner: Runner, store: Store) -> None:
    """Make every level above the full-size arrays, resuming from the blocks that are done."""
    # The image's marks live with the copy's, so that they last as long as the image does.
    build_levels(runner, store, "", store.work("copy") / "pyramid")
    for name in LABELS:
        build_levels(runner, store, f"labels/{name}/", store.work("pyramids") / name)


def refresh(runner: Runner, store: Store, name: str, blocks: Iterable[Block]) -> None:
    """Redo the levels of labels/`name` above `blocks`, which have changed at full size."""
    for level, grid, step in _levels(store):
        above = {
            parent.index: parent
            for block in blocks
            for parent in grid.covering(
                np.floor_divide(block.start, step), -np.floor_divide(block.stop, np.negative(step))
            )
        }
        blocks = list(above.values())
        for _ in runner.map("pyramids", _shrink, blocks, store, f"labels/{name}/", level, step):
            pass


def display_windows(store: Store) -> list[dict[str, float]]:
    """For each channel, the range of values that a viewer should show at first."""
    coarsest = store.root.array(str(len(level_factors(store.geometry)) - 1))
    windows = []
    for channel in range(store.geometry.channels):
        values = np.asarray(coarsest[channel], dtype=np.float64)
        values = values[np.isfinite(values)]
        low, start, end = np.quantile(values, [0, 0.01, 1]) if values.size else (0, 0, 0)
        end = end if end > start else start + 1
        # Averaging has dimmed thin neurites here; at full size they are brighter.
        limits = np.iinfo(coarsest.dtype) if coarsest.dtype.kind in "iu" else None
        low, high = (limits.min, limits.max) if limits else (low, 2 * end - start)
        window = {"min": low, "max": high, "start": start, "end": min(end, high)}
        windows.append({key: float(value) for key, value in window.items()})
    return windows


def _levels(store: Store) -> list[tuple[int, Grid, Shape]]:
    """Each level above the first, its blocks, and its step from the level below."""
    geometry = store.geometry
    return [
        (
            level,
            Grid(level_shape(geometry, coarse), geometry.block),
            tuple(c // f for c, f in zip(coarse, fine, strict=True)),
        )
        for level, (fine, coarse) in enumerate(itertools.pairwise(level_factors(geometry)), 1)
    ]


def build_levels(runner: Runner, store: Store, prefix: str, marks: Folder) -> None:
    full = store.root.array(prefix + IMAGE)
    for level, grid, step in _levels(store):
        store.ensure_array(f"{prefix}{level}", full.shape[:-3] + grid.shape, full.dtype, marks)
        runner.map_blocks("pyramids", _shrink, grid, marks / str(level), store, prefix, level, step)


def _shrink(block: Block, store: Store, prefix: str, level: int, step: Shape) -> None:
    source = store.root.array(f"{prefix}{level - 1}")
    reduce = commonest_label if prefix else mean_value
    channels = (slice(None),) * (source.ndim - 3)
    result = np.empty(source.shape[:-3] + block.shape, source.dtype)
    # In pieces, each from about one block of the level below.
    piece = tuple(-(-side // s) for side, s in zip(store.geometry.block, step, strict=True))
    for part in Grid(block.shape, piece):
        sides = zip(block.start, part.start, part.stop, step, strict=True)
        region = tuple(slice((origin + a) * s, (origin + b) * s) for origin, a, b, s in sides)
        result[channels + part.region] = reduce(np.asarray(source[channels + region]), step)
    store.root.writable_array(f"{prefix}{level}")[channels + block.region] = result


def _corners(voxels: np.ndarray, step: Shape) -> list[np.ndarray]:
    """One view for each position within a cell of shape `step`. Odd edges are repeated."""
    short = [(0, -n % s) for n, s in zip(voxels.shape[-3:], step, strict=True)]
    if any(after for _, after in short):
        voxels = np.pad(voxels, [(0, 0)] * (voxels.ndim - 3) + short, mode="edge")
    return [voxels[..., z :: step[0], y :: step[1], x :: step[2]] for z, y, x in np.ndindex(*step)]


def mean_value(image: np.ndarray, step: Shape) -> np.ndarray:
    corners = _corners(image, step)
    total = np.zeros(corners[0].shape, np.result_type(image.dtype, np.float32))
    with np.errstate(invalid="ignore", over="ignore"):  # infinities in the input stay what they are
        for corner in corners:
            total += corner
    total /= len(corners)
    return (total if image.dtype.kind == "f" else np.rint(total)).astype(image.dtype)


def commonest_label(labels: np.ndarray, step: Shape) -> np.ndarray:
    """Background wins only a cell that holds nothing else, so a thin neurite stays whole."""
    corners = _corners(labels, step)
    result = corners[0].copy()
    for corner in corners[1:]:
        np.maximum(result, corner, out=result)
    mixed = np.zeros(result.shape, bool)
    for corner in corners:
        mixed |= (corner != result) & (corner != 0)
    where = np.nonzero(mixed)
    cells = np.stack([corner[where] for corner in corners])
    votes = (cells[:, None] == cells).sum(axis=1, dtype=np.uint8) * (cells != 0)
    result[where] = np.take_along_axis(cells, votes.argmax(axis=0)[None], axis=0)[0]
    return result
