"""Where labels are likeliest to be wrong, and how much F1 mending each place would gain."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from bbseg.fibres.network import Judge
from bbseg.fibres.statistics import Statistics
from bbseg.kernels.columns import chosen, rows_by_group
from bbseg.kernels.groups import sums
from bbseg.kernels.vectors import lengths
from bbseg.neurons.cutting import judged, seams_of
from bbseg.neurons.joining import weighed, with_likest
from bbseg.neurons.pieces import Pieces
from bbseg.proofreading import answers

# Each answer that a neuron is whole at some seam makes its other seams this much less likely.
REASSURED = 0.8
# What lies right at a doubtful place is often a blend, or on the wrong side. So a witness is about
# this many voxel sides from it, and within about this distance of the hue there.
WITNESS_REACH, WITNESS_HUE = 25.0, 0.05
# So many pairs are weighed at most, those with most at stake, which bounds the memory.
MOST_PAIRS = 60_000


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
    nodes: Callable[[], Witnesses]  # few seams are ever asked about


def likely_breaks(pieces: Pieces, stats: Statistics, worth: np.ndarray) -> Breaks:
    """Pairs of pieces. Their gain counts as much as the `worth` of the better of each two."""
    pieces = with_likest(pieces, stats)
    small, large = np.sort(pieces.voxels[pieces.pairs], axis=1).T
    stakes = small / (small + 2 * large) * worth[pieces.pairs].max(axis=1)
    if len(stakes) > MOST_PAIRS:
        kept = np.sort(np.argsort(-stakes, kind="stable")[:MOST_PAIRS])
        pieces, stakes = pieces.with_pairs(kept), stakes[kept]
    chance, pairs = special.expit(weighed(pieces, stats, Judge())), pieces.pairs
    pairs = np.take_along_axis(pairs, np.argsort(pieces.voxels[pairs], axis=1), axis=1)
    return Breaks(pairs, chance, chance * stakes)


def likely_seams(
    single: Pieces,
    labels: np.ndarray,
    together: np.ndarray,
    exposed: np.ndarray,
    stats: Statistics,
) -> Iterator[tuple[int, Seam]]:
    """Pieces with their seams, but none between a pair that is known to be `together`.

    `exposed` is as for `witnesses`.
    """
    seen = np.isfinite(exposed)
    trust = REASSURED ** np.bincount(labels[together[:, 0]], minlength=len(labels))
    single, members = answers.vouched(single, together).within(labels), rows_by_group(labels)
    sides, met = seams_of(single, labels), set()
    for smaller, odds in judged(single, labels, sides, stats, Judge()):
        odds[labels[together[smaller[together[:, 0]] != smaller[together[:, 1]], 0]]] = np.inf
        across = smaller[single.pairs[:, 0]] != smaller[single.pairs[:, 1]]
        for piece in np.flatnonzero(np.isfinite(odds)).tolist():
            rows = members[piece][seen[members[piece]]]
            halves = rows[smaller[rows]], rows[~smaller[rows]]
            if min(map(len, halves)) and (key := halves[0].tobytes()) not in met:
                met.add(key)
                share = single.voxels[halves[0]].sum() / single.voxels[rows].sum()
                chance = float(trust[piece] * special.expit(-odds[piece]))
                nodes = partial(witnesses, single, exposed, *halves, across)
                yield piece, Seam(chance * share**0.5 / 2, chance, nodes)


def witnesses(
    single: Pieces,
    exposed: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
    tried: np.ndarray | bool = True,
) -> Witnesses:
    """Of two sets of nodes. `exposed` is each node's contact with other neurons, or infinity if it
    has no voxels. Only the links that are marked as `tried` can lead from one set to the other."""
    rows, centres = np.flatnonzero(np.broadcast_to(tried, len(single.pairs))), single.rods.centre
    pairs, links = single.pairs[rows], chosen(single.links, rows)
    inside, outside = (np.isin(pairs, each) for each in (one, other))
    across = inside.any(axis=1) & outside.any(axis=1)
    if across.any():
        best = np.flatnonzero(across)[links["most_odds"][across].argmax()]
        a, b = pairs[best] if inside[best, 0] else pairs[best, ::-1]
    else:
        apart, found = KDTree(centres[other]).query(centres[one])
        a, b = one[apart.argmin()], other[found[apart.argmin()]]
    ends, contact = pairs[across].ravel(), np.repeat(links["contact"][across], 2)
    exposed = exposed + sums(ends, contact, len(exposed))
    from_a, from_b = lengths(centres[one] - centres[a]), lengths(centres[other] - centres[b])
    first = _witness(single, one, exposed[one], from_a / WITNESS_REACH)
    return Witnesses(first, _witness(single, other, exposed[other], from_b / WITNESS_REACH), a, b)


def _witness(single: Pieces, rows: np.ndarray, exposed: np.ndarray, away: np.ndarray) -> int:
    """A large, pure node whose distance `away` is about 1."""
    hue, voxels = single.rods.hue[rows], single.voxels[rows]
    usual = np.average(hue, axis=0, weights=voxels / (2 + away) ** 2)
    odd = lengths(hue - usual) / WITNESS_HUE + np.log1p(exposed)
    # A node that touches fewer than two others may be a speck of debris.
    touching = np.bincount(single.pairs[single.links["contact"] > 0].ravel(), minlength=len(single))
    odd -= touching[rows].clip(max=2)
    return int(rows[(np.log(voxels.clip(max=60)) - 2 * np.abs(away - 1) - odd).argmax()])
