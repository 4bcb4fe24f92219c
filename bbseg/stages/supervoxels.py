"""Cutting each block into fragments, and summing what the graph needs to know of them."""

import numpy as np

from bbseg.config import Settings, Supervoxels
from bbseg.execution.runner import Runner
from bbseg.graph.tables import node_table
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import DENOISED, FRAGMENTS, Store
from bbseg.voxels.calibration import sample_tiles
from bbseg.voxels.contacts import relative_sides
from bbseg.voxels.foreground import intensity_of, measure_threshold
from bbseg.voxels.fragments import HALO, fragments
from bbseg.voxels.neighbours import colours_at

THRESHOLD_TILES = 32


def run(runner: Runner, store: Store, settings: Settings) -> None:
    geometry, work, how = store.geometry, store.work("supervoxels"), settings.supervoxels
    if how.threshold is None:
        threshold = runner.call(_measure_threshold, store, settings)
    else:
        threshold = how.threshold * (geometry.channels / 4) ** 0.5
    work.write_json("threshold.json", threshold)
    store.ensure_array(FRAGMENTS, geometry.shape, np.uint32, work)
    runner.map_blocks("supervoxels", _cut, geometry.grid, work / "blocks", store, threshold, how)


def read_denoised(store: Store, box: Block) -> np.ndarray:
    return store.read(DENOISED, box).astype(np.float32)


def _measure_threshold(store: Store, settings: Settings) -> float:
    geometry, how = store.geometry, settings.denoising
    tiles = store.tiles(DENOISED, sample_tiles(geometry.shape, THRESHOLD_TILES))
    sparse = (tile[..., ::3].astype(np.float32) for tile in tiles)
    sample = np.concatenate([intensity_of(tile).ravel() for tile in sparse])
    typical, bright = np.quantile(sample, [0.5, 0.999]) / how.sigma
    noise_left = geometry.channels**0.5 if how.method == "none" else 0.0
    return measure_threshold(typical, bright, noise_left) * how.sigma


def _cut(block: Block, store: Store, threshold: float, how: Supervoxels) -> Table:
    geometry = store.geometry
    context = block.grown(HALO, geometry.shape)
    image, core = read_denoised(store, context), block.within(context)
    labels = fragments(image, core, threshold, how)
    store.root.writable_array(FRAGMENTS)[block.region] = labels
    mask = labels > 0
    voxels = np.column_stack(np.unravel_index(np.flatnonzero(mask), mask.shape)) + block.start
    sides = relative_sides(np.array(geometry.voxel_size_um))
    return node_table(labels[mask] - 1, colours_at(image[:, *core], mask), voxels * sides)
