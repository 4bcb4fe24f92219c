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

# A piece is labelled from the first chance of being neurite, since a dim neuron is worth several
# specks. It needs the second if it may be tissue or glow: if it is bulky, or has so many contacts a
# voxel with larger pieces.
LEAST_REAL, LEAST_REAL_IF_SUSPECT = 0.15, 0.6
BULKY, EMBEDDED = 0.15, 0.5
# A piece with under this many times the least contrast is the tissue's texture if it is bulky, or
# if its deviation along its length is under so many voxel sides.
FAINT, SHORT = 2.0, 4.0
# A dim neuron's soma makes it bulky too, but leaves it this sure to be one.
SURELY_REAL = 0.995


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
        cable it holds, and "error" the cube root of what its F1 with that neuron lacks of 1.
        The root makes the network tell a perfect label from a good one.
        """
        rows = np.arange(len(self.pieces))[:, None]
        return np.asarray(special.expit(self.judge(name, self.evidence, rows, self.labels)))

    def neurites(self, least_voxels: int) -> np.ndarray:
        """Numbers from 0 for the pieces that are labelled, and -1 for debris and specks."""
        bulk, embedded, contrast, length = (
            np.exp(self.evidence[name]) for name in ("bulk", "embedded", "contrast", "long")
        )
        suspect = (bulk > BULKY) | (embedded > EMBEDDED)
        real = self.estimate("real")
        kept = real > np.where(suspect, LEAST_REAL_IF_SUSPECT, LEAST_REAL)
        blob = ((bulk > BULKY) & (real < SURELY_REAL)) | (length < SHORT)
        texture = blob & (contrast < FAINT) & (not self.evidence["stack_packed"])
        kept &= ~texture & (self.pieces.voxels >= least_voxels)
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
