"""From finished pieces to each supervoxel's neuron, confidence and colour."""

from typing import NamedTuple

import numpy as np

from bbseg.graph.colour.fading import fading_at
from bbseg.graph.neurons.links import Stretches
from bbseg.graph.neurons.pieces import Links
from bbseg.graph.neurons.states import State
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.neurons.verdict import Verdict
from bbseg.kernels.columns import rows_of


class Neurons(NamedTuple):
    """A row for each finished piece."""

    names: np.ndarray
    neuron: np.ndarray  # from 1, by falling size
    confidence: np.ndarray  # per unit of certainty
    share: np.ndarray  # per voxel

    @classmethod
    def of(cls, names: np.ndarray, verdict: Verdict) -> "Neurons":
        pieces = verdict.pieces
        return cls(
            names,
            1 + np.argsort(np.argsort(-pieces.voxels, kind="stable")),
            (1 - verdict.estimate("error") ** 3) / pieces.mean("certainty"),
            verdict.estimate("share") / pieces.voxels,
        )


class Labelling(NamedTuple):
    """A row for each supervoxel."""

    neuron: np.ndarray  # 0 for none
    confidence: np.ndarray  # whose mean over a neuron's voxels is the F1 expected of it
    share: np.ndarray  # whose sum over a neuron is the share of the true neuron that it holds
    colour: np.ndarray  # of its neuron around it

    @classmethod
    def of(cls, tissue: Tissue, state: State, links: Links, neurons: Neurons) -> "Labelling":
        rows, setting = rows_of(neurons.names, state.labels), tissue.setting
        neuron, confidence, share = (np.append(column, 0)[rows] for column in neurons[1:])
        around = Stretches.of(tissue, state.labels, links.within(state.labels).pairs).shapes.colour
        return cls(
            neuron,
            # Within a neuron, what was joined with least certainty has the lowest confidence.
            (confidence * state.certainty).clip(max=1),
            share * tissue.graph.voxels,
            around * fading_at(tissue.graph, setting.fading, setting.middle),
        )
