"""What each finished piece is: debris, a loose fragment, a tangle, or a whole single neuron."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bbseg.graph.neurons.joining import WHOLE, Judge, weighed
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.neurons.piece_evidence import NO_LINK, form_of
from bbseg.graph.neurons.pieces import Pieces
from bbseg.graph.neurons.setting import Setting
from bbseg.kernels.groups import extremes, sums

# A piece is labelled from this chance of being neurite: a dim neuron is worth several specks.
LEAST_REAL = 0.15


@dataclass(frozen=True)
class Verdict:
    """On pieces whose tallies include those of their `State`."""

    pieces: Pieces
    evidence: Evidence
    labels: np.ndarray
    judge: Judge

    @classmethod
    def on(cls, setting: Setting, pieces: Pieces, labels: np.ndarray, judge: Judge) -> "Verdict":
        pieces.links["stale"][:] = 1
        pieces = weighed(setting, pieces, labels, WHOLE, judge)
        return cls(pieces, _evidence(pieces, setting), labels, judge)

    def estimate(self, name: str) -> np.ndarray:
        """From 0 to 1 for each piece, by the network of this name.

        "real" is the chance that it is neurite or cell body, "share" how much of its neuron's
        cable it holds, and "error" the square root of what its F1 with that neuron lacks of 1.
        The root makes the network tell a perfect label from a good one.
        """
        rows = np.arange(len(self.pieces))[:, None]
        return np.asarray(special.expit(self.judge(name, self.evidence, rows, self.labels)))

    def neurites(self, least_voxels: int) -> np.ndarray:
        """Numbers from 0 for the pieces that are labelled, and -1 for debris and specks."""
        kept = (self.estimate("real") > LEAST_REAL) & (self.pieces.voxels >= least_voxels)
        return np.where(kept, np.cumsum(kept) - 1, -1)


def _evidence(pieces: Pieces, setting: Setting) -> Evidence:
    count = len(pieces)
    ends, others = pieces.pairs.ravel(), pieces.voxels[pieces.pairs[:, ::-1]].ravel()
    odds = np.repeat(pieces.links["weighed"].clip(NO_LINK), 2)
    chance, larger = special.expit(odds), others > 0.5 * pieces.voxels[ends]
    link_odds = np.repeat(pieces.links["odds"].clip(NO_LINK), 2)
    offers = np.column_stack([odds, np.where(larger, odds, NO_LINK), link_odds])
    best = extremes(ends, offers, count)[1].clip(NO_LINK)
    amounts = {
        "missing": sums(ends, chance * others, count),
        "missing_small": sums(ends, chance * np.minimum(others, pieces.voxels[ends]), count),
        "loose_ends": sums(ends, 30 * special.expit(link_odds), count),
        **{name: pieces.nodes[name] for name in ("doubt", "grave_doubt", "beyond_seam")},
    }
    return {
        **form_of(pieces, setting),
        "best_offer": best[:, 0],
        "best_larger_offer": best[:, 1],
        "best_link": best[:, 2],
        **{name: np.log(amount / pieces.voxels + 0.01) for name, amount in amounts.items()},
        "seam": -pieces.nodes["seamy"].clip(-7),
        **setting.evidence,
    }
