"""What each finished piece is: debris, a loose fragment, a tangle, or a whole single neuron."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.graph.neurons.joining import LATER, Judge, State, weighed
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.neurons.piece_evidence import NO_LINK, form_of
from bbseg.graph.neurons.pieces import Pieces
from bbseg.graph.neurons.tissue import Tissue
from bbseg.kernels.groups import extremes, sums


class Verdict(NamedTuple):
    """Estimates from 0 to 1 for each piece, each by the network of its name."""

    real: np.ndarray  # that it is neurite or cell body
    share: np.ndarray  # of its neuron's cable that it holds
    f1: np.ndarray  # with its neuron


def verdict_on(tissue: Tissue, state: State, judge: Judge) -> Verdict:
    pieces = Pieces.of(tissue, state.links).joined(state.labels)
    pieces = weighed(tissue, pieces, state.labels, LATER[-1], judge)
    evidence, rows = _evidence(pieces, state, tissue), np.arange(len(pieces))
    odds = (judge(name, evidence, rows[:, None], state.labels) for name in Verdict._fields)
    return Verdict(*map(special.expit, odds))


def _evidence(pieces: Pieces, state: State, tissue: Tissue) -> Evidence:
    count = len(pieces)
    ends, others = pieces.pairs.ravel(), pieces.voxels[pieces.pairs[:, ::-1]].ravel()
    odds = np.repeat(pieces.links["weighed"].clip(NO_LINK), 2)
    chance, larger = special.expit(odds), others > 0.5 * pieces.voxels[ends]
    link_odds = np.repeat(pieces.links["odds"].clip(NO_LINK), 2)
    offers = np.column_stack([odds, np.where(larger, odds, NO_LINK), link_odds])
    best = extremes(ends, offers, count)[1].clip(NO_LINK)

    def per_voxel(groups: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(sums(groups, amounts, count) / pieces.voxels + 0.01))

    voxels = tissue.graph.voxels
    return {
        **form_of(pieces, tissue),
        "best_offer": best[:, 0],
        "best_larger_offer": best[:, 1],
        "best_link": best[:, 2],
        "missing": per_voxel(ends, chance * others),
        "missing_small": per_voxel(ends, chance * np.minimum(others, pieces.voxels[ends])),
        "loose_ends": per_voxel(ends, 30 * special.expit(link_odds)),
        "doubt": per_voxel(state.labels, special.expit(-state.sureness) * voxels),
        "grave_doubt": per_voxel(state.labels, (state.sureness < 1.5) * voxels),
        "seam": extremes(state.labels, state.seam[:, None], count)[0][:, 0].clip(max=7),
        "beyond_seam": per_voxel(state.labels, special.expit(-state.seam) * voxels * 5),
        "share_of_stack": np.log(pieces.voxels / tissue.setting.voxels).clip(-7),
        **tissue.traits,
    }
