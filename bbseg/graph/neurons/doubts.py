"""Where labels are likeliest to be wrong, and how much F1 mending each place would gain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.neurons import answers, parting
from bbseg.graph.neurons.joining import WHOLE, batches, by_network
from bbseg.graph.neurons.piece_evidence import join_evidence, ordered_pairs
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.setting import Setting
from bbseg.graph.neurons.tissue import Tissue, distances
from bbseg.kernels.columns import rows_by_group
from bbseg.kernels.groups import sums

LIKEST = 4
# The networks weigh the cost of mistakes, so breaks are likelier than they say by these log odds,
# and seams less likely by those. They are also so many times too sure about their mistakes.
BREAK_LEAN, SEAM_LEAN, TEMPER = 1.7, 0.4, 1.5
# Each answer that a neuron is whole at some seam makes its other seams this much less likely.
REASSURED = 0.8
# What lies right at a doubtful place is often a blend, or on the wrong side. So a witness is about
# this many voxel sides from it, and within about this distance of the hue there.
WITNESS_REACH, WITNESS_HUE = 25.0, 0.05


class Breaks(NamedTuple):
    pairs: np.ndarray  # of pieces, the smaller first
    chance: np.ndarray  # that they are one neuron
    gain: np.ndarray


class Witnesses(NamedTuple):
    """Nodes of two sides."""

    a: int  # that stands for each
    b: int
    a_end: int  # with which each comes nearest to the other
    b_end: int


class Seam(NamedTuple):
    gain: float
    chance: float  # that two neurons meet there
    nodes: Witnesses


def likely_breaks(pieces: Pieces, setting: Setting, labelled: np.ndarray) -> Breaks:
    """Pairs of pieces of which at least one is marked as `labelled`."""
    if pieces.shapes.colour.shape[1] > 1:
        rows, features = np.flatnonzero(labelled), setting.spread.features(pieces.shapes.colour)
        pieces = pieces.offered(nearest(features, rows, rows, LIKEST))
    pairs, evidence_of = ordered_pairs(pieces), join_evidence(pieces, setting)
    rows = np.flatnonzero(labelled[pairs].any(axis=1))
    odds = [by_network(WHOLE.network, evidence_of(batch)) for batch in batches(rows)]
    chance = special.expit((np.concatenate([[], *odds]) + BREAK_LEAN) / TEMPER)
    small, large = pieces.voxels[pairs[rows]].T
    return Breaks(pairs[rows], chance, chance * small / (small + 2 * large))


def likely_seams(
    tissue: Tissue, labels: np.ndarray, links: Links, together: np.ndarray, exposed: np.ndarray
) -> Iterator[tuple[int, Seam]]:
    """Pieces with their seams, but none between a pair that is known to be `together`.

    `exposed` is as for `witnesses`.
    """
    seen = np.isfinite(exposed)
    trust = REASSURED ** np.bincount(labels[together[:, 0]], minlength=len(labels))
    links, members = answers.vouched(tissue, links, together), rows_by_group(labels)
    sides, met = parting.seams_of(tissue, labels, links), set()
    inner = links.within(labels)
    for smaller, odds in parting.judged(tissue, labels, links, sides, by_network):
        odds[labels[together[smaller[together[:, 0]] != smaller[together[:, 1]], 0]]] = np.inf
        crossing = inner.chosen(smaller[inner.pairs[:, 0]] != smaller[inner.pairs[:, 1]])
        for piece in np.flatnonzero(np.isfinite(odds)).tolist():
            rows = members[piece][seen[members[piece]]]
            halves = rows[smaller[rows]], rows[~smaller[rows]]
            if min(map(len, halves)) and (key := halves[0].tobytes()) not in met:
                met.add(key)
                share = tissue.graph.voxels[halves[0]].sum() / tissue.graph.voxels[rows].sum()
                chance = float(trust[piece] * special.expit(-(odds[piece] + SEAM_LEAN) / TEMPER))
                nodes = witnesses(tissue, crossing, exposed, *halves, far=True)
                yield piece, Seam(chance * share**0.25, chance, nodes)


def witnesses(
    tissue: Tissue,
    links: Links,
    exposed: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
    far: bool = False,
) -> Witnesses:
    """Of two sets of nodes. `exposed` is each node's contact with other neurons, or infinity if it
    has no voxels. With `far`, the first set is asked about at its far end, in case it is a mix."""
    inside, outside = (np.isin(links.pairs, each) for each in (one, other))
    across, centres = inside.any(axis=1) & outside.any(axis=1), tissue.shapes.centre
    if across.any():
        best = np.flatnonzero(across)[links.odds[across].argmax()]
        a, b = links.pairs[best] if inside[best, 0] else links.pairs[best, ::-1]
    else:
        apart, found = KDTree(centres[other]).query(centres[one])
        a, b = one[apart.argmin()], other[found[apart.argmin()]]
    ends, contact = links.pairs[across].ravel(), np.repeat(links.contact[across], 2)
    exposed = exposed + sums(ends, contact, len(exposed))
    from_a, from_b = distances(centres[one], centres[a]), distances(centres[other], centres[b])
    reach = max(WITNESS_REACH, far * 0.8 * from_a.max())
    first = _witness(tissue, one, exposed[one], from_a / reach)
    return Witnesses(first, _witness(tissue, other, exposed[other], from_b / WITNESS_REACH), a, b)


def _witness(tissue: Tissue, rows: np.ndarray, exposed: np.ndarray, away: np.ndarray) -> int:
    """A large, pure node whose distance `away` is about 1."""
    hue, voxels = tissue.shapes.hue[rows], tissue.shapes.voxels[rows]
    usual = np.average(hue, axis=0, weights=voxels / (2 + away) ** 2)
    odd = distances(hue, usual) / WITNESS_HUE + np.log1p(exposed)
    return int(rows[(np.log(voxels.clip(max=60)) - 2 * np.abs(away - 1) - odd).argmax()])
