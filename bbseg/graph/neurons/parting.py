"""The spectral step: parting like-coloured neurons that were joined where they meet.

Joining goes from small to large, so two neurons may be joined before either is seen whole. Each
is held together by many sure links and tied to the other by a few doubtful ones, which is the
seam that a normalized cut finds. A network then judges the two halves as wholes. Nothing outside
a piece has a say, so pieces can be shared out among workers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from bbseg.graph.neurons.joining import Judge
from bbseg.graph.neurons.piece_evidence import join_evidence, ordered_pairs
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.tissue import Tissue, distances
from bbseg.graph.spectral.partitions import components_of
from bbseg.graph.spectral.seams import seams
from bbseg.kernels.groups import best_rows, count_of, sums

SEAMS = 5
ROUNDS = 2
# Only pieces of this many reliable sizes are tried.
LEAST_SIZES = 12
# Parts of a piece that no link holds together are tied to this many of its largest, by colour.
TIES, TIE_WEIGHT, TIE_HUE = 6, 0.1, 0.05
# For the eigenvectors, no link weighs over the first of these odds, and those of the surest
# spanning tree weigh the second more.
HEAVIEST, BRACE = 90.0, 25.0


class Cuts(NamedTuple):
    """One cut through each piece."""

    smaller: np.ndarray  # marks the supervoxels of the smaller halves
    odds: np.ndarray  # for each piece, of being better whole; infinite if it was not cut


def seams_of(tissue: Tissue, labels: np.ndarray, links: Links, count: int = SEAMS) -> np.ndarray:
    """(count, n) masks of one side of each cut through each piece. Label -1 is not tried."""
    sides = np.zeros((count, len(labels)), bool)
    for rows, affinity in affinities(tissue, labels, links):
        sides[:, rows] = seams(braced(affinity), tissue.graph.voxels[rows], count)
    return sides


def affinities(
    tissue: Tissue, labels: np.ndarray, links: Links
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """The rows of each piece that has several, and their connected affinity matrix."""
    order = np.argsort(labels, kind="stable")
    inner = links.within(labels)
    inner = inner._replace(pairs=np.argsort(order)[inner.pairs])
    # Odds rather than chances, since even the doubtful links within a piece are likely.
    matrix = inner.matrix(np.exp(inner.odds.clip(-4, 7).astype(float)), len(order))
    islands = components_of(inner.pairs.T, len(order))
    bounds = np.append(np.flatnonzero(np.diff(labels[order], prepend=-1)), len(order))
    for span in map(slice, bounds[:-1], bounds[1:]):
        if span.stop - span.start > 1:
            yield order[span], matrix[span, span] + _ties(tissue, order[span], islands[span])


def braced(affinity: sparse.csr_array) -> sparse.csr_array:
    """Evened out, or every speck that hangs by a weak link would use up an eigenvector."""
    indices = affinity.indices.astype(np.int32), affinity.indptr.astype(np.int32)
    tree = minimum_spanning_tree(sparse.csr_array((1 / affinity.data, *indices), affinity.shape))
    tree.data[:] = BRACE
    return sparse.csr_array(affinity.minimum(HEAVIEST) + tree + tree.T)


def _ties(tissue: Tissue, rows: np.ndarray, islands: np.ndarray) -> sparse.csr_array:
    islands, voxels = np.unique(islands, return_inverse=True)[1], tissue.graph.voxels[rows]
    hubs = best_rows(islands, voxels)
    sizes = sums(islands, voxels, len(hubs))
    hue = sums(islands, tissue.shapes.hue[rows] * voxels[:, None], len(hubs)) / sizes[:, None]
    a, b = (each.ravel() for each in np.meshgrid(np.arange(len(hubs)), np.argsort(-sizes)[:TIES]))
    weights = (a != b) * TIE_WEIGHT / (1 + (distances(hue[a], hue[b]) / TIE_HUE) ** 2)
    ties = sparse.csr_array((weights, (hubs[a], hubs[b])), shape=(len(rows),) * 2)
    return ties + ties.T


def judged(
    tissue: Tissue, labels: np.ndarray, links: Links, sides: np.ndarray, judge: Judge
) -> Iterator[Cuts]:
    """The cuts of each mask in `sides`."""
    count, single = count_of(labels), Pieces.of(tissue, links.within(labels))
    for side in sides[sides.any(axis=1)]:
        cut = np.unique(labels[side])
        halves = np.where(side, count + np.searchsorted(cut, labels), labels)
        pieces = single.joined(halves).offered(np.column_stack([cut, count + np.arange(len(cut))]))
        whole, pairs = np.append(np.arange(count), cut), ordered_pairs(pieces)
        evidence = join_evidence(pieces, tissue.setting)(np.arange(len(pairs)))
        odds = np.full(count, np.inf)
        odds[whole[pairs[:, 0]]] = judge("part", evidence, pairs, halves)
        yield Cuts(np.isin(halves, pairs[:, 0]), odds)


def best_cuts(
    tissue: Tissue, labels: np.ndarray, links: Links, sides: np.ndarray, judge: Judge
) -> Cuts:
    best = Cuts(np.zeros(len(labels), bool), np.full(count_of(labels), np.inf))
    for smaller, odds in judged(tissue, labels, links, sides, judge):
        better = np.append(odds < best.odds, False)[labels]
        best = Cuts(np.where(better, smaller, best.smaller), np.minimum(odds, best.odds))
    return best
