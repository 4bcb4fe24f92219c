"""Meeting a given number of neurons. Labels are from 0, and -1 takes no part."""

import numpy as np

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.neurons.joining import by_network, choices
from bbseg.graph.neurons.network import trained
from bbseg.graph.neurons.parting import best_seams, parted, seams_of
from bbseg.graph.neurons.piece_evidence import colour_odds, join_evidence, ordered_pairs
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.tissue import Tissue
from bbseg.kernels.groups import count_of, sums

NEIGHBOURS = 5
# When joins are forced, a piece goes sooner by these log odds for each factor e that it is smaller.
SMALL_FIRST = 1.5


def offers(pieces: Pieces, tissue: Tissue) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """The pieces with more pairs, so that each has some; those pairs in order; their log odds.

    Where joins must be made, like colour is a reason even between pieces that lie far apart.
    """
    rows, shapes = np.arange(len(pieces)), pieces.shapes
    coloured = shapes.colour.shape[1] > 1 and tissue.how.join_by_colour is not False
    space = tissue.setting.spread.features(shapes.colour) if coloured else shapes.centre
    pieces = pieces.offered(nearest(space, rows, rows, NEIGHBOURS))
    evidence = join_evidence(pieces, tissue, np.arange(len(pieces.pairs)))
    odds = trained("join")(evidence)
    if coloured:
        odds = np.maximum(odds, (odds.clip(-6) + colour_odds(evidence)) / 2)
    return pieces, ordered_pairs(pieces), odds


def joined_down_to(tissue: Tissue, labels: np.ndarray, links: Links, count: int) -> np.ndarray:
    """Force the likeliest joins until `count` pieces are left."""
    pieces = Pieces.of(tissue, links).joined(labels)
    while (excess := len(pieces) - count) > 0:
        pieces, pairs, odds = offers(pieces, tissue)
        urge = odds - SMALL_FIRST * np.log(pieces.voxels[pairs[:, 0]])
        first = np.argsort(-urge, kind="stable")[: max(excess // 3, 1)]
        target = choices(pairs[first], urge[first], pieces.voxels)[0]
        groups = np.unique(target, return_inverse=True)[1]
        pieces, labels = pieces.joined(groups), np.append(groups, -1)[labels]
    return labels


def halves_of(
    tissue: Tissue, labels: np.ndarray, links: Links, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`best_seams` of the `chosen` pieces."""
    sides = seams_of(tissue, labels, links, chosen)
    return best_seams(tissue, labels, links, sides, by_network)


def split_up_to(tissue: Tissue, labels: np.ndarray, links: Links, count: int) -> np.ndarray:
    """Split the likeliest pieces until there are `count`, or none has two reliable halves."""
    while (missing := count - (found := count_of(labels))) > 0:
        smaller, odds = halves_of(tissue, labels, links, np.arange(found))
        sizes = sums(labels[smaller], tissue.graph.voxels[smaller], found)
        able = np.flatnonzero(sizes >= tissue.how.reliable_voxels)
        if not len(able):
            break
        order = np.argsort(odds[able] - SMALL_FIRST * np.log(sizes[able]), kind="stable")
        labels = parted(labels, smaller, np.sort(able[order[: max(missing // 2, 1)]]))
    return labels
