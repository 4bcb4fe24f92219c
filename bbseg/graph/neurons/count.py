"""Meeting a given number of neurons."""

import numpy as np

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.neurons.joining import WHOLE, batches, by_network, choices
from bbseg.graph.neurons.piece_evidence import colour_odds, join_evidence, ordered_pairs
from bbseg.graph.neurons.pieces import Pieces
from bbseg.graph.neurons.setting import Setting

NEIGHBOURS = 5
# When joins are forced, a piece goes sooner by these log odds for each factor e that it is smaller.
SMALL_FIRST = 1.5


def offers(pieces: Pieces, setting: Setting) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """The pieces with more pairs, so that each has some; those pairs in order; their log odds.

    Where joins must be made, like colour is a reason even between pieces that lie far apart.
    """
    rows, shapes = np.arange(len(pieces)), pieces.shapes
    coloured = shapes.colour.shape[1] > 1 and setting.how.join_by_colour is not False
    space = setting.spread.features(shapes.colour) if coloured else shapes.centre
    pieces = pieces.offered(nearest(space, rows, rows, NEIGHBOURS))
    evidence_of, odds = join_evidence(pieces, setting), np.empty(len(pieces.pairs))
    for rows in batches(np.arange(len(odds))):
        evidence = evidence_of(rows)
        odds[rows] = by_network(WHOLE.network, evidence)
        if coloured:
            odds[rows] = np.maximum(odds[rows], (odds[rows].clip(-6) + colour_odds(evidence)) / 2)
    return pieces, ordered_pairs(pieces), odds


def joined_down_to(setting: Setting, pieces: Pieces, count: int) -> np.ndarray:
    """Each piece's group, once the likeliest joins have been forced until `count` are left."""
    labels = np.arange(len(pieces))
    while (excess := len(pieces) - count) > 0:
        pieces, pairs, odds = offers(pieces, setting)
        urge = odds - SMALL_FIRST * np.log(pieces.voxels[pairs[:, 0]])
        first = np.argsort(-urge, kind="stable")[: max(excess // 3, 1)]
        target = choices(pairs[first], urge[first], pieces.voxels)[0]
        groups = np.unique(target, return_inverse=True)[1]
        pieces, labels = pieces.joined(groups), groups[labels]
    return labels


def forced_cuts(odds: np.ndarray, smaller: np.ndarray, count: int, least_voxels: int) -> np.ndarray:
    """Marks the pieces to cut in the next round towards `count`.

    `odds` are of their seams, and `smaller` the voxels of their smaller halves.
    """
    able, cut = np.flatnonzero(smaller >= least_voxels), np.zeros(len(odds), bool)
    order = np.argsort(odds[able] - SMALL_FIRST * np.log(smaller[able]), kind="stable")
    cut[able[order[: max((count - len(odds)) // 2, 1)]]] = True
    return cut
