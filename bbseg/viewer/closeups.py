"""Small volumes for the 3-D view: some neurons, the place of a question, or a tip."""

import math
from typing import NamedTuple

import numpy as np

from bbseg.grid import Block
from bbseg.light.calibration.stage import used_channels
from bbseg.light.projections import colouring
from bbseg.viewer.source import Source

MOST_VOXELS, LONGEST_SIDE = 10_000_000, 1024
# In the finest voxel sides: how much is shown around a question's points, a tip, and a neuron.
AROUND, AROUND_TIP, AROUND_NEURON = 25, 60, 15
# Other light is this many times dimmer there, or it would hide the neurons in question.
DIMMED = 5
# Around a tip, the light that this share of the voxels stay under is shown in full.
FAINT = 0.995


class Closeup(NamedTuple):
    level: int
    box: Block  # at that level
    rgb: np.ndarray  # (3, z, y, x) uint8
    supervoxels: np.ndarray


def alone(source: Source, neurons: np.ndarray) -> Closeup:
    """All of some neurons, in the dimmed light of their surroundings."""
    summary = source.table.summary()
    rows = np.isin(summary["neuron"], neurons)
    corners = np.vstack([summary["start"][rows], summary["stop"][rows]])
    return _around(source, corners, AROUND_NEURON, neurons)


def place(source: Source, points: np.ndarray, neurons: np.ndarray) -> Closeup:
    """All the light around some voxels, in which the `neurons` in question stand out."""
    return _around(source, points, AROUND, neurons)


def tip(source: Source, voxel: np.ndarray) -> Closeup:
    """Exposed for the faint light in which a neurite may go on."""
    return _around(source, voxel[None], AROUND_TIP, np.empty(0))


def _around(source: Source, points: np.ndarray, sides: int, neurons: np.ndarray) -> Closeup:
    size_um = np.array(source.store.geometry.voxel_size_um)
    reach = np.ceil(sides * size_um.min() / size_um / [2, 1, 1]).astype(int)
    level, box = _fitting(source, Block.around(points - reach, points + reach))
    ids, used = source.supervoxels(level, box), used_channels(source.store).tolist()
    light = np.nan_to_num(np.stack([source.light(c, level, box).ravel() for c in used], dtype="f4"))
    light -= np.median(light[:, :: 7 + 2 * (light.size // 10**6)], axis=1, keepdims=True)
    tints = colouring(np.ones(source.store.geometry.channels))[used].T.astype(np.float32)
    rgb, filled = tints @ light, np.flatnonzero(ids)
    own = filled[np.isin(source.table.neurons_at(ids.flat[filled]), neurons)]
    peaks = rgb.max(axis=0)
    bright = np.quantile(peaks[own], 0.95) if len(own) else np.quantile(peaks, FAINT)
    gains = 255 / np.maximum(peaks, max(bright, 1e-30))
    if len(own):
        gains[own] *= DIMMED
        gains /= DIMMED
    return Closeup(level, box, (rgb.clip(0) * gains).astype(np.uint8).reshape(3, *box.shape), ids)


def _fitting(source: Source, box: Block) -> tuple[int, Block]:
    """The finest level at which a graphics card takes the box with ease."""
    for level, factors in enumerate(source.factors):
        start, stop = box.start // factors, -(-np.array(box.stop) // factors)
        coarse = Block.around(start[None], stop[None]).grown(1, source.shape(level))
        if math.prod(coarse.shape) <= MOST_VOXELS and max(coarse.shape) <= LONGEST_SIDE:
            break
    return level, coarse
