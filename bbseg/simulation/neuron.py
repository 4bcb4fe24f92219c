"""One neuron's voxels and the light they give, as a sparse table."""

import numpy as np

from bbseg.files.folder import Table
from bbseg.jit import compiled
from bbseg.simulation import filling, spines
from bbseg.simulation.raster import rasterise
from bbseg.simulation.scene import SPINES, WALKS, Neuron, stream
from bbseg.simulation.settings import Simulation


def draw(neuron: Neuron, settings: Simulation) -> Table:
    """Columns `voxel` (n, 3), `neuron`, `centre` (on the centre line) and `light` (n, C)."""
    rng = stream(settings, WALKS, neuron.label)
    size_um = np.array(settings.voxel_size_um)
    partial = settings.microscope and settings.microscope.partial_volume
    grid = settings.shape, size_um, filling.SLICE_REACH * size_um[0] if partial else 0.0
    raster = rasterise(neuron.tree, *grid)
    spine = np.zeros(len(raster.flat), bool)
    if settings.spines:
        sprouts = spines.grow(stream(settings, SPINES, neuron.label), neuron, settings.spines)
        raster, spine = spines.added(raster, rasterise(sprouts, *grid))
    flat = raster.flat
    voxel = np.stack(np.unravel_index(flat, settings.shape), axis=1).astype(np.int32)

    anchored = rng.random(len(flat)) < settings.anchored
    light = settings.colour_step * rng.standard_normal((len(flat), settings.channels), np.float32)
    if settings.colour_step:
        _walk(flat, voxel, np.array(settings.shape), anchored, light)
    light += neuron.colour
    if (microscope := settings.microscope) and len(flat):
        places = voxel * size_um
        light = light.clip(0)
        filling.mottle(rng, light, neuron, places, microscope)
        filling.drift_hue(rng, light, neuron, places, spine, microscope)
        light *= filling.by_thickness(raster, spine, settings, microscope)[:, None]
        if microscope.gaps:
            light *= filling.gaps(rng, raster, places, microscope.gaps * size_um[2])[:, None]
        if soma := neuron.soma:
            light *= filling.by_soma(rng, soma, places, microscope)[:, None]
    label = np.full(len(flat), neuron.label, np.uint32)
    return {"voxel": voxel, "neuron": label, "centre": raster.centre, "light": light}


@compiled()
def _walk(
    flat: np.ndarray, voxel: np.ndarray, shape: np.ndarray, anchored: np.ndarray, steps: np.ndarray
) -> None:
    """Turn `steps` into the paper's random walk, breadth first over each connected piece.

    A voxel takes the mean of its neighbours that have a colour already, plus its step.
    Anchored voxels, and the first of each piece, stay at 0.
    """
    count, channels = steps.shape
    done = anchored.copy()
    queued = np.zeros(count, np.bool_)
    queue = np.empty(count, np.int64)
    total = np.zeros(channels, np.float32)
    head = tail = 0
    for first in range(count):
        if queued[first]:
            continue
        queue[tail], queued[first] = first, True
        tail += 1
        while head < tail:
            here = queue[head]
            head += 1
            z, y, x = voxel[here, 0], voxel[here, 1], voxel[here, 2]
            known = 0
            total[:] = 0
            for plane in range(max(z - 1, 0), min(z + 2, shape[0])):
                for row in range(max(y - 1, 0), min(y + 2, shape[1])):
                    start = (plane * shape[1] + row) * shape[2]
                    other = np.searchsorted(flat, start + max(x - 1, 0))
                    while other < count and flat[other] < start + min(x + 2, shape[2]):
                        known += done[other]
                        if done[other] and not anchored[other]:
                            for c in range(channels):
                                total[c] += steps[other, c]
                        if not queued[other]:
                            queue[tail], queued[other] = other, True
                            tail += 1
                        other += 1
            stays = anchored[here] or here == first
            for c in range(channels):
                steps[here, c] = 0 if stays else steps[here, c] + total[c] / known
            done[here] = True
