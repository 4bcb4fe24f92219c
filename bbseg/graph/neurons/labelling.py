"""From finished pieces to each supervoxel's neuron, confidence and colour."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.graph.colour.fading import fading_at
from bbseg.graph.neurons.count import joined_down_to, split_up_to
from bbseg.graph.neurons.joining import State, by_network
from bbseg.graph.neurons.links import Stretches
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.neurons.verdict import verdict_on
from bbseg.kernels.groups import count_of, sums


class Labelling(NamedTuple):
    """A row for each supervoxel."""

    neuron: np.ndarray  # from 1, by falling size; 0 for none
    confidence: (
        np.ndarray
    )  # whose mean over a neuron's voxels is the F1 that it is expected to have
    share: np.ndarray  # whose sum over a neuron is the share of the true neuron that it holds
    colour: np.ndarray  # of its neuron around it


def neurites(tissue: Tissue, state: State, count: int | None) -> np.ndarray:
    """The pieces that are neither debris nor too small, from 0, and -1 for the rest."""
    real = verdict_on(tissue, state, by_network).real
    sizes = sums(state.labels, tissue.graph.voxels, len(real))
    kept = (real > 0.5) & (sizes >= tissue.how.least_neuron_voxels)
    labels = np.where(kept, np.cumsum(kept) - 1, -1)[state.labels]
    if not (count and kept.any()):
        return labels
    return split_up_to(
        tissue, joined_down_to(tissue, labels, state.links, count), state.links, count
    )


def labelling_of(tissue: Tissue, state: State, labels: np.ndarray) -> Labelling:
    """`labels` are from 0, or -1 for supervoxels that are left in their pieces of `state`."""
    voxels, found = tissue.graph.voxels, labels >= 0
    every = np.unique(
        np.where(found, labels, count_of(labels) + state.labels), return_inverse=True
    )[1]
    verdict = verdict_on(tissue, state._replace(labels=every), by_network)
    count = count_of(every)
    sizes = sums(every, voxels, count)
    rank = np.argsort(np.argsort(-sums(every, voxels * found, count), kind="stable"))
    # Within a neuron, what was joined with least certainty has the lowest confidence.
    sure = special.expit(np.minimum(state.sureness, state.seam).clip(-2))
    relative = sure / (sums(every, sure * voxels, count) / sizes)[every]
    around = Stretches.of(tissue, every, state.links.pairs).shapes.colour
    return Labelling(
        neuron=(rank[every] + 1) * found,
        confidence=(verdict.f1[every] * relative).clip(max=1) * found,
        share=(verdict.share / sizes)[every] * voxels,
        colour=around * fading_at(tissue.graph, tissue.setting.fading, tissue.setting.middle),
    )
