"""Which voxel a click means, in a slice or in 3-D."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import napari
import numpy as np

from bbseg.grid import Block
from bbseg.viewer.closeups import Closeup
from bbseg.viewer.source import Source

# A click counts for the nearest supervoxel within this many pixels of the screen.
SLACK_PIXELS = 8


class Pick(NamedTuple):
    """In voxels from the result's corner."""

    light: np.ndarray  # right under the mouse, or in 3-D the brightest there
    voxel: np.ndarray  # of the `supervoxel`; without one, the same
    supervoxel: int  # the nearest, or 0


def in_slice(viewer: napari.Viewer, source: Source, level: int, event: Any) -> Pick | None:
    full, placing = source.placing(0), source.placing(level)
    light = np.rint((event.position[-3:] - full["translate"]) / full["scale"]).astype(int)
    if ((light < 0) | (light >= source.shape(0))).any():
        return None
    reach = np.ceil(SLACK_PIXELS / viewer.scene.camera.zoom / placing["scale"]).astype(int)
    reach[viewer.dims.not_displayed[-1] - viewer.dims.ndim] = 0
    voxel = light // source.factors[level]
    box = Block.around(voxel[None], voxel[None] + 1).grown(reach.tolist(), source.shape(level))
    if not len(filled := np.argwhere(source.supervoxels(level, box)) + box.start):
        return Pick(light, light, 0)
    apart = np.linalg.norm((filled - voxel) * placing["scale"], axis=1)
    return Pick(light, *_at_full_size(source, level, filled[apart.argmin()], light))


def in_volume(
    viewer: napari.Viewer, source: Source, volume: Closeup, selected: Sequence[int], event: Any
) -> Pick | None:
    """The `selected` neurons are hit through whatever lies in front of them."""
    placing, factors = source.placing(volume.level, volume.box.start), source.factors[volume.level]
    scale, way = placing["scale"], np.array(event.view_direction[-3:])
    origin, filled = event.position[-3:] - placing["translate"], np.argwhere(volume.supervoxels)
    offsets, slack = filled * scale - origin, SLACK_PIXELS / viewer.scene.camera.zoom
    aside = np.linalg.norm(np.cross(offsets, way), axis=1)
    near = np.flatnonzero(aside <= slack + scale.min())
    own = np.isin(source.table.neurons_at(volume.supervoxels[*filled[near].T]), selected)
    near = near[own] if (aside[near[own]] <= aside[near].min(initial=0) + slack / 2).any() else near
    if (light := _brightest(volume, origin, way, scale) if volume.rgb.size else None) is not None:
        light = (light + volume.box.start) * factors + factors // 2
        light = np.minimum(light, np.subtract(source.shape(0), 1))
    if not len(near):
        return None if light is None else Pick(light, light, 0)
    hit = near[aside[near] <= aside[near].min() + scale.min() / 2]
    coarse = filled[hit[(offsets[hit] @ way).argmin()]] + volume.box.start
    voxel, supervoxel = _at_full_size(source, volume.level, coarse, coarse * factors)
    if light is None or aside[near].min() <= scale.min():
        light = voxel
    return Pick(light, voxel, supervoxel)


def _brightest(
    volume: Closeup, origin: np.ndarray, way: np.ndarray, scale: np.ndarray
) -> np.ndarray | None:
    """The voxel on a ray through `origin`, which is in µm from the volume's first voxel."""
    sides = scale * volume.box.shape
    steps = np.arange(-1, 1, scale.min() / np.linalg.norm(sides)) * np.linalg.norm(sides) / 2
    ray = origin + ((sides / 2 - origin) @ way + steps[:, None]) * way
    ray = np.rint(ray / scale).astype(int)
    ray = ray[((ray >= 0) & (ray < volume.box.shape)).all(axis=1)]
    return ray[volume.rgb[:, *ray.T].sum(axis=0).argmax()] if len(ray) else None


def _at_full_size(
    source: Source, level: int, coarse: np.ndarray, near: np.ndarray
) -> tuple[np.ndarray, int]:
    """A voxel of the supervoxel that a coarse voxel shows, and its id."""
    box = Block.around(coarse[None], coarse[None] + 1)
    supervoxel = int(source.supervoxels(level, box).item())
    box = box.finer(tuple(source.factors[level].tolist())).grown(0, source.shape(0))
    voxels = np.argwhere(source.supervoxels(0, box) == supervoxel) + box.start
    return voxels[np.linalg.norm(voxels - near, axis=1).argmin()], supervoxel
