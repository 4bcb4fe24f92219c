"""What each finished piece is: debris, a loose fragment, a tangle, or one whole neuron."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.graph.neurons.facts import Facts
from bbseg.graph.neurons.joining import weighed, with_likest
from bbseg.graph.neurons.network import Judge
from bbseg.graph.neurons.piece_evidence import WEIGHTY, census_evidence, form_of
from bbseg.graph.neurons.pieces import NO_LINK, Pieces
from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import extremes, sums

# Joins and seams with odds of about these are grave doubts, and slight ones.
DOUBTS = {"grave_doubt": 0.5, "slight_doubt": 3.0}


class Quality(NamedTuple):
    """From 0 to 1 for each piece."""

    neurite: np.ndarray  # the chance that it is neurite or soma, and not debris
    f1: np.ndarray  # what is expected with its neuron
    share: np.ndarray  # of its neuron's cable


def doubts(voxels: np.ndarray, sureness: np.ndarray) -> Columns:
    """Summable columns for supervoxels, from the least odds of the joins and seams behind each."""
    found = {name: voxels * special.expit(2 * (odds - sureness)) for name, odds in DOUBTS.items()}
    return found | {"certainty": voxels * certainty(sureness)}


def certainty(sureness: np.ndarray) -> np.ndarray:
    """How confidence is spread over a neuron's supervoxels: least where joins were least sure."""
    return np.asarray(special.expit(sureness.clip(-2)))


def quality_of(pieces: Pieces, facts: Facts, judge: Judge) -> Quality:
    """Of pieces whose table includes their `doubts`."""
    facts = facts.with_census(pieces.table)
    pieces, voxels = with_likest(pieces, facts), pieces.voxels
    ends, others = pieces.pairs.ravel(), voxels[pieces.pairs[:, ::-1]].ravel()
    odds, link_odds, contact = (
        np.repeat(column, 2).clip(NO_LINK)
        for column in (
            weighed(pieces, facts, judge),
            pieces.links["most_odds"],
            pieces.links["contact"],
        )
    )
    weighty = others > WEIGHTY * voxels[ends]
    offers = np.column_stack([odds, *np.where(weighty, [odds, link_odds], NO_LINK)])
    best = extremes(ends, offers, len(pieces))[1].clip(NO_LINK)
    amounts = {
        "missing": sums(ends, special.expit(odds) * others, len(pieces)),
        "open_ends": sums(ends, 30 * special.expit(link_odds), len(pieces)),
        "embedded": sums(ends, contact * weighty, len(pieces)),
        **{name: pieces.table[name] for name in DOUBTS},
    }
    evidence = {
        **form_of(pieces.table, pieces.rods, facts),
        **dict(zip(("best_offer", "best_weighty_offer", "best_weighty_link"), best.T, strict=True)),
        **{name: np.log(amount / voxels + 0.01) for name, amount in amounts.items()},
        **facts.evidence,
        **census_evidence(facts),
    }
    rows = np.arange(len(pieces))[:, None]
    return Quality(*special.expit(judge("quality", evidence, pieces.table, rows)).T)
