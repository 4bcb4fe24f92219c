"""Cutting each block into basins, and summing what the graph needs to know of them."""

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.graph.tables import node_table
from bbseg.grid import Block
from bbseg.kernels.contacts import relative_sides
from bbseg.kernels.neighbours import colours_at, voxels_in
from bbseg.light.calibration.survey import PATCH
from bbseg.light.denoising.stage import noise_left, threshold_of
from bbseg.light.scale.stage import sizes_in
from bbseg.store.layout import DENOISED, Store
from bbseg.supervoxels.basins.cutting import HALO, basins
from bbseg.supervoxels.basins.glow import contrast_of
from bbseg.supervoxels.foreground import write_foreground
from bbseg.supervoxels.somata.bodies import fill_somata
from bbseg.supervoxels.somata.stage import somata_near
from bbseg.workers.runner import Runner


def run(runner: Runner, store: Store, settings: Settings) -> None:
    work, threshold = store.work("supervoxels"), threshold_of(store, settings)
    work.write_json("threshold.json", threshold)
    grid = store.geometry.grid
    runner.map_blocks("supervoxels", _cut, grid, work / "blocks", store, threshold, settings)


def _cut(block: Block, store: Store, threshold: float, settings: Settings) -> Table:
    geometry, how = store.geometry, settings.supervoxels
    context = block.grown(HALO, geometry.shape)
    image, core = store.read(DENOISED, context), block.within(context)
    size_um, somata = np.array(geometry.voxel_size_um), somata_near(store, context)
    bodies = fill_somata(image, size_um, somata)
    if how.threshold is None:
        noise = noise_left(store, context, settings)
    else:
        noise = np.ones((len(image), *context.coarser(PATCH).shape), np.float32)
    contrast = contrast_of(image, np.mod(context.start, PATCH), noise)
    least_divided = sizes_in(store, settings).least_divided_voxels
    labels, peaks = basins(image, contrast, bodies, core, threshold, how, least_divided)
    voxels = voxels_in(labels > 0)
    at = voxels + np.subtract(block.start, context.start)
    labels, colours = labels[*voxels.T], colours_at(image, at)
    write_foreground(store, block, voxels, labels, colours)
    places = (voxels + block.start) * relative_sides(size_um)
    shares = np.append(0, size_um.prod() / somata.volume)[bodies[*at.T]]
    nodes = node_table(labels - 1, colours, places, contrast[*at.T] / threshold, shares)
    return nodes | {"peak": (peaks + context.start).astype(np.int32)}
