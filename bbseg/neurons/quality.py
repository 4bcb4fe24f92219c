"""What each finished piece is: debris, a loose fragment, a tangle, or one whole neuron."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.fibres.network import Arcs, Judge
from bbseg.fibres.rods import ball_radius
from bbseg.fibres.statistics import Statistics
from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import extremes, sums
from bbseg.neurons.joining import weighed, with_likest
from bbseg.neurons.piece_evidence import LARGE_VOXELS, form_of
from bbseg.neurons.pieces import NO_LINK, Pieces

MEANS = ("contrast", "flux", "thickness", "flat", "uneven")
# A neighbour is weighty if it has this share of a piece's voxels.
WEIGHTY = 0.3
# Joins and seams with odds of about these are grave doubts, and slight ones.
DOUBTS = {"grave_doubt": 0.5, "slight_doubt": 3.0}
# As for size, all pieces beyond these deviations of position, and this branching, count alike.
THICK, WIDE, BRANCHED = 5, 14, 700
# A piece has a root if it has a soma or a way out of the field. Without one, a small piece holds at
# most this share of a neuron, and so is a loose fragment. A large one's soma may have been missed.
ROOTLESS_SHARE = 0.45
# A piece is labelled from these odds of being neurite. To drop a large one may lose a whole cell,
# so that needs less by the logarithm of its size, up to the second.
NEURITE_ODDS, MOST_AT_STAKE = 1.1, 1.2
# An arbor has so many times the voxels of the least neuron, and is wider than its soma.
ARBOR_SIZES = 5
# A cell has this contrast somewhere. Glowing tissue has less, and may hold a round lump too.
CLEAR_CELL = 2.7


class Quality(NamedTuple):
    """From 0 to 1 for each piece."""

    neurite: np.ndarray  # the chance that it is neurite or soma, and not debris
    f1: np.ndarray  # what is expected with its neuron, if one under 0.6 counts as 0
    share: np.ndarray  # of its neuron's cable
    purity: np.ndarray  # the share of it that is one neuron


def doubts(voxels: np.ndarray, sureness: np.ndarray) -> Columns:
    """(n,) summable columns for supervoxels with these (n,) `voxels` and `sureness`.

    That is the least odds of the joins and seams behind each.
    """
    found = {name: voxels * special.expit(2 * (odds - sureness)) for name, odds in DOUBTS.items()}
    return found | {"certainty": voxels * certainty(sureness)}


def certainty(sureness: np.ndarray) -> np.ndarray:
    """From (n,) `sureness`, weights from 0 to 1 by which a neuron's confidence is spread."""
    return np.asarray(special.expit(sureness.clip(-2)))


def worth_a_label(pieces: Pieces, neurite: np.ndarray, stats: Statistics) -> np.ndarray:
    """Marks the pieces that are no debris to drop, given their (n,) chances of being neurite."""
    at_stake = np.log(pieces.voxels / LARGE_VOXELS).clip(0, MOST_AT_STAKE)
    return np.asarray((neurite > special.expit(NEURITE_ODDS - at_stake)) | _is_cell(pieces, stats))


def _is_cell(pieces: Pieces, stats: Statistics) -> np.ndarray:
    """Marks the pieces that have a soma and an arbor, and so are no debris in any colour."""
    table, radius = pieces.table, ball_radius(pieces.table["in_soma"])
    arbor = pieces.voxels - table["in_soma"] > ARBOR_SIZES * stats.sizes.least_neuron_voxels
    arbor &= table["most_contrast"] > np.log(CLEAR_CELL)
    return np.asarray((table["soma"] > 0.5) & arbor & (pieces.rods.extent[:, 1] > radius))


def quality_of(pieces: Pieces, stats: Statistics, judge: Judge) -> Quality:
    """The (n,) qualities of pieces whose table includes the sums of their `doubts`."""
    pieces, voxels = with_likest(pieces, stats), pieces.voxels
    ends, others = pieces.pairs.ravel(), voxels[pieces.pairs[:, ::-1]].ravel()
    odds, link_odds, contact = (
        np.repeat(column, 2).clip(NO_LINK)
        for column in (
            weighed(pieces, stats, judge),
            pieces.links["most_odds"],
            pieces.links["contact"],
        )
    )
    weighty = others > WEIGHTY * voxels[ends]
    offers = np.column_stack([odds, *np.where(weighty, [odds, link_odds], NO_LINK)])
    best = extremes(ends, offers, len(pieces))[1].clip(NO_LINK)
    # Faint chances, of which a crowded stack has many, and huge neighbours must not add up to much.
    likely = special.expit(2 * odds)
    amounts = {
        "missing": sums(ends, likely * others.clip(max=voxels[ends]), len(pieces)),
        "open_ends": sums(ends, 30 * special.expit(link_odds), len(pieces)),
        "embedded": sums(ends, contact * weighty, len(pieces)),
        **{name: pieces.table[name] for name in DOUBTS},
    }
    means = {name: pieces.table[name] / voxels for name in MEANS}
    thin, wide, long = np.log(pieces.rods.extent).T
    evidence = {
        **form_of(pieces.rods),
        **means,
        "clearest": pieces.table["most_contrast"],
        "thin": thin.clip(max=np.log(THICK)),
        "wide": wide.clip(max=np.log(WIDE)),
        # A lone fibre is about as long as it is far from end to end; an arbor is far longer.
        "branching": (np.log(voxels) - means["thickness"] - long).clip(max=np.log(BRANCHED)),
        **dict(zip(("best_offer", "best_weighty_offer", "best_weighty_link"), best.T, strict=True)),
        **{name: np.log(amount / voxels + 0.01) for name, amount in amounts.items()},
        # Other statistics of the stack would make all labels of a crowded one doubtful.
        "stack_channels": stats.evidence["stack_channels"],
    }
    # Each piece is paired with itself, and has no rival.
    evidence = {name: np.resize(column, 2 * len(pieces)) for name, column in evidence.items()}
    arcs, pairs = Arcs(evidence, np.arange(2 * len(pieces))), np.indices((len(pieces), 2))[0]
    found = Quality(*special.expit(judge("quality", arcs, pieces.table, pairs)).T)
    if stats.evidence["stack_packed"]:  # all is cell bodies, too small to be found as somata
        return found._replace(neurite=np.ones(len(pieces)))
    rooted = (pieces.table["soma"] > 0.5) | (voxels > LARGE_VOXELS)
    rooted |= pieces.table["leaving"] + pieces.table["by_a_face"] > 0
    return found._replace(share=np.where(rooted, found.share, found.share.clip(max=ROOTLESS_SHARE)))
