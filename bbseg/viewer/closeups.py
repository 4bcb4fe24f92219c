"""Small volumes for the 3-D view: some neurons alone, or the place of a question."""

import math
from typing import NamedTuple

import numpy as np

from bbseg.grid import Block
from bbseg.light.calibration.stage import used_channels
from bbseg.light.projections import colouring
from bbseg.viewer.source import Source

MOST_VOXELS, LONGEST_SIDE = 10_000_000, 1024
# In the finest voxel sides: how much is shown around a question's points.
AROUND = 25
# Other light is this many times dimmer there, or it would hide the neurons in question.
DIMMED = 5


class Closeup(NamedTuple):
    level: int
    box: Block  # at that level
    rgb: np.ndarray  # (3, z, y, x) uint8
    supervoxels: np.ndarray


def alone(source: Source, neurons: np.ndarray) -> Closeup:
    summary = source.table.summary()
    rows = np.isin(summary["neuron"], neurons)
    level, box = _fitting(source, Block.around(summary["start"][rows], summary["stop"][rows]))
    ids = source.supervoxels(level, box)
    ids *= np.isin(source.table.neurons_at(ids), neurons)
    own, rgb = np.flatnonzero(ids != 0), np.zeros((3, *box.shape), np.uint8)
    used = used_channels(source.store).tolist()
    light = np.stack(
        [source.light(c, level, box).flat[own] - source.windows[c]["start"] for c in used]
    )
    rgb.reshape(3, -1)[:, own] = _exposed(source, light, light)
    return Closeup(level, box, rgb, ids)


def place(source: Source, points: np.ndarray, neurons: np.ndarray) -> Closeup:
    """All the light around some voxels, in which the `neurons` in question stand out."""
    size_um = np.array(source.store.geometry.voxel_size_um)
    reach = np.ceil(AROUND * size_um.min() / size_um / [2, 1, 1]).astype(int)
    level, box = _fitting(source, Block.around(points - reach, points + reach))
    ids, used = source.supervoxels(level, box), used_channels(source.store).tolist()
    light = np.nan_to_num(np.stack([source.light(c, level, box).ravel() for c in used], dtype="f4"))
    light -= np.median(light[:, ::7], axis=1, keepdims=True)
    asked = (np.isin(source.table.neurons_at(ids), neurons) & (ids > 0)).ravel()
    rgb = _exposed(source, light, light[:, asked] if asked.any() else light)
    np.floor_divide(rgb, DIMMED, out=rgb, where=~asked)
    return Closeup(level, box, rgb.reshape(3, *box.shape), ids)


def _fitting(source: Source, box: Block) -> tuple[int, Block]:
    """The finest level at which a graphics card takes the box with ease."""
    for level, factors in enumerate(source.factors):
        start, stop = box.start // factors, -(-np.array(box.stop) // factors)
        coarse = Block.around(start[None], stop[None]).grown(1, source.shape(level))
        if math.prod(coarse.shape) <= MOST_VOXELS and max(coarse.shape) <= LONGEST_SIDE:
            break
    return level, coarse


def _exposed(source: Source, light: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """(c, n) `light` as (3, n) bytes, such that the brighter voxels of `subject` are full."""
    tints = colouring(np.ones(source.store.geometry.channels))[used_channels(source.store)].T
    rgb, own = (tints @ np.nan_to_num(each.astype(np.float32)) for each in (light, subject))
    bright = np.quantile(own.max(axis=0), 0.95) if own.size else 1
    rgb /= np.maximum(rgb.max(axis=0), max(bright, 1e-30))
    return np.asarray(255 * rgb.clip(0), np.uint8)
