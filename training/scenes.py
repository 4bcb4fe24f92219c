"""The simulated stacks that the networks are trained on."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scene_tissues as tissues
from scene_imaging import imaged, sampled

from bbseg.kernels.columns import chosen
from bbseg.simulation.memory import Simulated, simulate

Kind = Callable[[np.random.Generator, float], tissues.Tissue]

SHARES: dict[Kind, float] = {
    tissues.large_cells: 0.15,
    tissues.among_fibres: 0.12,
    tissues.cell_close_up: 0.11,
    tissues.close_up: 0.09,
    tissues.fly_brain: 0.15,
    tissues.commissures: 0.03,
    tissues.tangle: 0.015,
    tissues.axons: 0.09,
    tissues.neuropil: 0.125,
    tissues.retinal_window: 0.08,
    tissues.cell_bodies: 0.025,
    tissues.no_neuron: 0.015,
}
# The share of the scenes that show the tissue's surface.
SURFACES = 0.05
# The share that records no voxel size, so that slices seem as close as pixels.
UNRECORDED = 0.15
# Its multiples spread evenly, so that any run of seeds holds each kind in its share.
GOLDEN_RATIO = (1 + 5**0.5) / 2


def kind_of(seed: int) -> Kind:
    ends = np.cumsum(list(SHARES.values()))
    return list(SHARES)[np.searchsorted(ends, seed * GOLDEN_RATIO % 1 * ends[-1])]


def scene(seed: int, shrink: float = 1.0, kind: Kind | None = None) -> Simulated:
    """One stack with its truth. `shrink` below 1 scales its sides, for a quick test."""
    rng = np.random.default_rng(seed)
    tissue, stated = sampled(rng, (kind or kind_of(seed))(rng, shrink))
    if rng.random() < SURFACES and not tissue.paper:
        tissue = tissues.with_rind(rng, tissue)
    brightness = tissue.dimmest ** rng.random((len(tissue.trees), 1))
    made = simulate(imaged(rng, tissue), tissue.trees, tissue.colours * brightness)
    count = len(tissue.trees) - tissue.debris
    truth = replace(made.truth, rows=chosen(made.truth.rows, made.truth.rows["neuron"] <= count))
    if rng.random() < UNRECORDED:
        stated = 1 / np.array(made.settings.voxel_size_um)
    return _magnified(replace(made, truth=truth, neurons=made.neurons[:count]), stated * np.ones(3))


def _magnified(made: Simulated, factors: np.ndarray) -> Simulated:
    """The same pixels, with the voxel size and the trees stated larger by (3,) `factors`."""
    trees = (neuron.tree for neuron in made.neurons)
    trees = (replace(t, points=t.points * factors, radii=t.radii * factors[2]) for t in trees)
    neurons = [replace(neuron, tree=tree) for neuron, tree in zip(made.neurons, trees, strict=True)]
    voxel_um = tuple((made.settings.voxel_size_um * factors).tolist())
    settings = made.settings.model_copy(update={"voxel_size_um": voxel_um})
    return replace(made, neurons=neurons, settings=settings)
