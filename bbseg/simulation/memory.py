"""A simulation held in memory, for tests and benchmarks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bbseg.read.text.swc import Tree
from bbseg.simulation import imaging
from bbseg.simulation.neuron import draw
from bbseg.simulation.scene import Neuron, arrange, coloured
from bbseg.simulation.settings import Simulation
from bbseg.simulation.truth import COLUMNS, Truth, joined


@dataclass(frozen=True)
class Simulated:
    image: np.ndarray  # (c, z, y, x) uint16, the same as `bbseg simulate` writes
    clean: np.ndarray  # float32 on the same scale, without white noise and shot noise
    truth: Truth
    neurons: list[Neuron]
    optics: imaging.Optics
    settings: Simulation


def simulate(
    settings: Simulation, trees: Sequence[Tree] | None = None, colours: ArrayLike | None = None
) -> Simulated:
    """Simulate generated arbors, or `trees` (in µm) just where they lie.

    `colours`, one row for each neuron, replaces the random ones.
    """
    neurons = coloured(settings, arrange(settings) if trees is None else trees, colours)
    voxels = joined([draw(neuron, settings) for neuron in neurons], settings.channels)
    image = np.empty((settings.channels, *settings.shape), np.uint16)
    clean = np.empty(image.shape, np.float32)
    for block in imaging.grid_of(settings):
        for channel in range(settings.channels):
            light = imaging.expected_light(block, voxels, settings, channel)
            clean[channel][block.region] = imaging.pixel_values(light, settings)
            image[channel][block.region] = imaging.record(block, light, settings, channel)
    truth = Truth(imaging.grid_of(settings), {name: voxels[name] for name in COLUMNS})
    return Simulated(image, clean, truth, neurons, imaging.Optics.of(settings), settings)
