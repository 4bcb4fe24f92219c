"""Cutting a finished neuron in two, for a given count, a user's split or a question.

Each of two neurons that were joined is held together by many sure links and tied to the other by a
few doubtful ones, which is the seam that a normalized cut finds. The join network then judges the
two halves as wholes. Nothing outside a piece has a say, so pieces can be shared out among workers.

Functions take n `single` supervoxels with their links, and (n,) `labels` that number their pieces
from 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from bbseg.fibres.network import Judge
from bbseg.fibres.statistics import SAME_HUE, Statistics
from bbseg.graph.edges import adjacency
from bbseg.graph.spectral.partitions import components_of
from bbseg.graph.spectral.seams import Arcs, seam_between, seams
from bbseg.kernels.columns import rows_by_group
from bbseg.kernels.groups import best_rows, count_of
from bbseg.kernels.vectors import lengths
from bbseg.neurons.joining import weighed
from bbseg.neurons.pieces import Pieces

SEAMS = 5
# Islands of a piece that no link holds together are tied to this many of its largest, by colour.
TIES, TIE_WEIGHT = 6, 0.1
# For the eigenvectors, no link weighs over the first of these, and those of the surest spanning
# tree weigh the second more. Or else every speck on a weak link would use up an eigenvector.
HEAVIEST, BRACE = 90.0, 25.0


class Cuts(NamedTuple):
    """One cut through each piece."""

    smaller: np.ndarray  # (n,) marks the supervoxels of the smaller halves
    odds: np.ndarray  # for each piece, of being better whole; infinite if it was not cut


def seams_of(
    single: Pieces, labels: np.ndarray, between: tuple[int, int] | None = None
) -> np.ndarray:
    """(SEAMS + 1, n) masks of one side of each cut through each piece.

    The last cut runs `between` two supervoxels of the only piece, or else between two somata.
    """
    sides, soma = np.zeros((SEAMS + 1, len(labels)), bool), single.table["soma"]
    single = single.within(labels)
    # Odds rather than chances, since even the doubtful links within a piece are likely.
    affinity = adjacency(single.pairs, len(single), np.exp(single.links["most_odds"].clip(-4, 7)))
    affinity += _ties(single, labels)
    braced, places = _braced(affinity).tocoo(), np.empty(len(labels), np.int32)
    (a, b), members = braced.coords, rows_by_group(labels)
    for piece, arcs in rows_by_group(labels[a]).items():
        if len(rows := members[piece]) > 1:
            masses, places[rows] = single.voxels[rows], np.arange(len(rows))
            own = Arcs(places[a[arcs]], places[b[arcs]], braced.data[arcs])
            sides[:SEAMS, rows] = seams(own, masses, SEAMS)
            ends = (
                np.searchsorted(rows, between) if between else np.argsort(-masses * soma[rows])[:2]
            )
            if between or soma[rows[ends]].all():
                sides[SEAMS, rows] = seam_between(affinity[rows][:, rows], masses, *ends)
    return sides


def _braced(affinity: sparse.csr_array) -> sparse.csr_array:
    indices = affinity.indices.astype(np.int32), affinity.indptr.astype(np.int32)
    tree = minimum_spanning_tree(sparse.csr_array((1 / affinity.data, *indices), affinity.shape))
    tree.data[:] = BRACE
    return sparse.csr_array(affinity.minimum(HEAVIEST) + tree + tree.T)


def _ties(single: Pieces, labels: np.ndarray) -> sparse.csr_array:
    groups = components_of(single.pairs.T, len(single))
    hubs, islands = best_rows(groups, single.voxels), single.joined(groups).rods
    own, order = labels[hubs], np.lexsort((-islands.voxels, labels[hubs]))
    ranks = np.searchsorted(own[order], own)[:, None] + np.arange(TIES)
    a, b = np.nonzero(ranks < len(order))[0], order[ranks[ranks < len(order)]]
    a, b = np.array([a, b])[:, (own[a] == own[b]) & (a != b)]
    weights = TIE_WEIGHT / (1 + (2 * lengths(islands.hue[a] - islands.hue[b]) / SAME_HUE) ** 2)
    return adjacency(np.column_stack([hubs[a], hubs[b]]), len(single), weights)


def judged(
    single: Pieces, labels: np.ndarray, sides: np.ndarray, stats: Statistics, judge: Judge
) -> Iterator[Cuts]:
    """The cuts of each of the (k, n) masks `sides`."""
    count, single = count_of(labels), single.within(labels)
    for side in sides[sides.any(axis=1)]:
        cut = np.unique(labels[side])
        halves = np.where(side, count + np.searchsorted(cut, labels), labels)
        pieces = single.joined(halves).offered(np.column_stack([cut, count + np.arange(len(cut))]))
        odds, (rest, part) = np.full(count, np.inf), pieces.pairs.T
        odds[rest] = weighed(pieces, stats, judge)
        yield Cuts(
            np.isin(halves, np.where(pieces.voxels[part] < pieces.voxels[rest], part, rest)), odds
        )


def best_cuts(
    single: Pieces, labels: np.ndarray, sides: np.ndarray, stats: Statistics, judge: Judge
) -> Cuts:
    """For each piece, the one of the (k, n) masks `sides` whose halves are likeliest apart."""
    best = Cuts(np.zeros(len(labels), bool), np.full(count_of(labels), np.inf))
    for smaller, odds in judged(single, labels, sides, stats, judge):
        better = (odds < best.odds)[labels]
        best = Cuts(np.where(better, smaller, best.smaller), np.minimum(odds, best.odds))
    return best
