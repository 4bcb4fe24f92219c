"""The spectral step: parting like-coloured neurons that were joined where they meet.

Joining goes from small to large, so two neurons may be joined before either is seen whole. Each
is held together by many sure links and tied to the other by a few doubtful ones, which is the
seam that a normalized cut finds. A network then judges the two halves as wholes.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bbseg.graph.neurons.joining import Judge, State
from bbseg.graph.neurons.piece_evidence import join_evidence, ordered_pairs
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.tissue import Tissue, distances
from bbseg.graph.spectral.partitions import components_of
from bbseg.graph.spectral.seams import seams
from bbseg.kernels.groups import best_rows, count_of, sums

SEAMS = 3
ROUNDS = 2
# Only pieces of this many reliable sizes are tried.
LEAST_SIZES = 20
# Parts of a piece that no link holds together are tied to this many of its largest, by colour.
TIES, TIE_WEIGHT, TIE_HUE = 6, 0.1, 0.05


def large_pieces(tissue: Tissue, labels: np.ndarray) -> np.ndarray:
    sizes = sums(labels, tissue.graph.voxels, count_of(labels))
    return np.flatnonzero(sizes >= LEAST_SIZES * tissue.how.reliable_voxels)


def seams_of(tissue: Tissue, labels: np.ndarray, links: Links, chosen: np.ndarray) -> np.ndarray:
    """(SEAMS, n) masks of one side of each cut through each of the `chosen` pieces."""
    sides = np.zeros((SEAMS, len(labels)), bool)
    for rows, affinity in _affinities(tissue, labels, links, chosen):
        sides[:, rows] = seams(affinity, tissue.graph.voxels[rows], SEAMS)
    return sides


def _affinities(
    tissue: Tissue, labels: np.ndarray, links: Links, chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    rows = np.flatnonzero(np.isin(labels, chosen))
    rows = rows[np.argsort(labels[rows], kind="stable")]
    inner = links.chosen(labels[links.pairs[:, 0]] == labels[links.pairs[:, 1]]).among(
        rows, len(labels)
    )
    # Odds rather than chances, since even the doubtful links within a piece are likely.
    matrix = inner.matrix(np.exp(inner.odds.clip(-4, 7).astype(float)), len(rows))
    islands = components_of(inner.pairs.T, len(rows))
    bounds = np.append(np.flatnonzero(np.diff(labels[rows], prepend=-1)), len(rows))
    for span in map(slice, bounds[:-1], bounds[1:]):
        if span.stop - span.start > 1:
            yield rows[span], matrix[span, span] + _ties(tissue, rows[span], islands[span])


def _ties(tissue: Tissue, rows: np.ndarray, islands: np.ndarray) -> sparse.csr_array:
    islands, voxels = np.unique(islands, return_inverse=True)[1], tissue.graph.voxels[rows]
    hubs = best_rows(islands, voxels)
    sizes = sums(islands, voxels, len(hubs))
    hue = sums(islands, tissue.shapes.hue[rows] * voxels[:, None], len(hubs)) / sizes[:, None]
    a, b = (each.ravel() for each in np.meshgrid(np.arange(len(hubs)), np.argsort(-sizes)[:TIES]))
    weights = (a != b) * TIE_WEIGHT / (1 + (distances(hue[a], hue[b]) / TIE_HUE) ** 2)
    ties = sparse.csr_array((weights, (hubs[a], hubs[b])), shape=(len(rows),) * 2)
    return ties + ties.T


def best_seams(
    tissue: Tissue, labels: np.ndarray, links: Links, sides: np.ndarray, judge: Judge
) -> tuple[np.ndarray, np.ndarray]:
    """The mask of the smaller half at each piece's best seam, and each piece's log odds of being
    better whole, which are infinite if it has no seam."""
    count, single = count_of(labels), Pieces.of(tissue, links)
    smaller, least = np.zeros(len(labels), bool), np.full(count, np.inf)
    for side in sides[sides.any(axis=1)]:
        cut = np.unique(labels[side])
        halves = np.where(side, count + np.searchsorted(cut, labels), labels)
        pieces = single.joined(halves).offered(np.column_stack([cut, count + np.arange(len(cut))]))
        whole, pairs = np.append(np.arange(count), cut), ordered_pairs(pieces)
        rows = np.flatnonzero(whole[pairs[:, 0]] == whole[pairs[:, 1]])
        odds = judge("part", join_evidence(pieces, tissue, rows), pairs[rows], halves)
        better = odds < least[whole[pairs[rows, 0]]]
        half = pairs[rows[better], 0]
        least[whole[half]] = odds[better]
        smaller = np.where(np.isin(labels, whole[half]), np.isin(halves, half), smaller)
    return smaller, least


def parted(labels: np.ndarray, smaller: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """With a new label for the `smaller` half of each of the sorted pieces in `cut`."""
    moved = smaller & np.isin(labels, cut)
    return np.where(moved, count_of(labels) + np.searchsorted(cut, labels), labels)


def part(tissue: Tissue, state: State, sides: np.ndarray, judge: Judge) -> tuple[State, np.ndarray]:
    """The state with pieces cut that are better apart, and the halves that are worth a try."""
    labels = state.labels
    smaller, odds = best_seams(tissue, labels, state.links, sides, judge)
    cut = np.flatnonzero(odds < 0)
    after, halved = parted(labels, smaller, cut), np.isin(labels, cut)
    seam = np.where(smaller & ~halved, np.minimum(odds[labels], state.seam), state.seam)
    untried = np.intersect1d(after[halved], large_pieces(tissue, after))
    return state._replace(labels=after, seam=seam), untried
