"""The second pass over the voxels: each block is denoised and cut into basins, in one task.

Only the foreground is stored, and a coarse copy of the light in which to find somata.
"""

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.grid import Block
from bbseg.light.calibration.survey import PATCH
from bbseg.light.denoising.stage import denoised, maxima, noise_left, threshold_of
from bbseg.light.scale.stage import sizes_in
from bbseg.store.layout import Store
from bbseg.supervoxels.basins.cutting import basins
from bbseg.supervoxels.basins.glow import contrast_of
from bbseg.supervoxels.foreground import write_basins
from bbseg.supervoxels.somata import stage as somata
from bbseg.workers.runner import Runner

# Basins need 6, and the smallest somata this much around their centres.
HALO = 10


def run(runner: Runner, store: Store, settings: Settings) -> None:
    """`store` is the working store."""
    work = store.work("denoise")
    if settings.supervoxels.somata:
        somata.make_room(store, 1, work)
    runner.map_blocks("denoise", _cut, store.geometry.grid, work / "found/0", store, settings)
    somata.run(runner, store, settings)


def _cut(block: Block, store: Store, settings: Settings) -> Table:
    """Returns the small somata."""
    work, how, threshold = (
        store.work("denoise"),
        settings.supervoxels,
        threshold_of(store, settings),
    )
    context = block.grown(HALO, store.geometry.shape)
    if (light := denoised(store, context, settings)) is None:
        write_basins(store, "denoise", block, None)
        return {}
    core = block.shifted(tuple(-side for side in context.start))
    (work / "maxima").write_table(block.index, maxima(store, block, light[:, *core.region]))
    if how.threshold is None:
        noise = noise_left(store, context, settings)
    else:
        noise = np.ones((len(light), *context.coarser(PATCH).shape), np.float32)
    contrast = contrast_of(light, np.mod(context.start, PATCH), noise)
    least_divided = sizes_in(store, settings).least_divided_voxels
    found = basins(light, contrast, core, threshold, how, least_divided)
    clearness = contrast[*(found.voxels + core.start).T] / threshold
    write_basins(store, "denoise", block, found, clearness)
    return somata.search(light, context, block, store, 0, threshold) if how.somata else {}
