"""Cutting each block into fragments, and summing what the graph needs to know of them."""

import numpy as np

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.graph.tables import node_table
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import DENOISED, Store
from bbseg.stages.denoise import noise_left
from bbseg.stages.foreground import write_foreground
from bbseg.voxels.calibration.fields import covering
from bbseg.voxels.calibration.survey import PATCH
from bbseg.voxels.contacts import relative_sides
from bbseg.voxels.foreground import contrast_of, usual_threshold
from bbseg.voxels.fragments import HALO, fragments
from bbseg.voxels.neighbours import colours_at


def run(runner: Runner, store: Store, settings: Settings) -> None:
    work, channels = store.work("supervoxels"), store.root.array(DENOISED).shape[0]
    if (given := settings.supervoxels.threshold) is None:
        denoising = settings.denoising
        threshold = usual_threshold(channels, denoising.method != "none") * denoising.sigma
    else:
        threshold = given * (channels / 4) ** 0.5
    work.write_json("threshold.json", threshold)
    grid = store.geometry.grid
    runner.map_blocks("supervoxels", _cut, grid, work / "blocks", store, threshold, settings)


def _cut(block: Block, store: Store, threshold: float, settings: Settings) -> Table:
    geometry, how = store.geometry, settings.supervoxels
    context = block.grown(HALO, geometry.shape)
    image, core = store.read(DENOISED, context), block.within(context)
    if how.threshold is None:
        noise = noise_left(store, context, settings)
    else:
        noise = np.ones((len(image), *covering(context, PATCH).shape), np.float32)
    contrast = contrast_of(image, np.mod(context.start, PATCH), noise)
    labels = fragments(image, contrast, core, threshold, how)
    mask = labels > 0
    voxels = np.column_stack(np.unravel_index(np.flatnonzero(mask), mask.shape))
    colours = colours_at(image[:, *core], mask)
    write_foreground(store, block, voxels, labels[mask], colours)
    places = (voxels + block.start) * relative_sides(np.array(geometry.voxel_size_um))
    return node_table(labels[mask] - 1, colours, places, contrast[core][mask] / threshold)
