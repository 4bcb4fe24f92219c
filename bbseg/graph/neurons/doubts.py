"""Where labels are likeliest to be wrong, and how much F1 mending each place would gain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.neurons import answers, parting
from bbseg.graph.neurons.joining import WHOLE, batches, by_network
from bbseg.graph.neurons.network import trained
from bbseg.graph.neurons.piece_evidence import join_evidence, ordered_pairs
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.setting import Setting
from bbseg.graph.neurons.tissue import Tissue, distances
from bbseg.kernels.columns import rows_by_group

LIKEST = 4
# The networks' log odds are this many times too sure about the cases that they got wrong.
TEMPER = 1.5
# A witness lies within about this many voxel sides of the place, and this far from the hue there.
WITNESS_REACH, WITNESS_HUE = 6.0, 0.05


class Breaks(NamedTuple):
    pairs: np.ndarray  # of pieces, the smaller first
    chance: np.ndarray  # that they are one neuron
    gain: np.ndarray


class Seam(NamedTuple):
    gain: float
    chance: float  # that two neurons meet there
    a: int  # a node on each side
    b: int


def likely_breaks(pieces: Pieces, setting: Setting, labelled: np.ndarray) -> Breaks:
    """Pairs of pieces of which at least one is marked as `labelled`."""
    if pieces.shapes.colour.shape[1] > 1:
        rows, features = np.flatnonzero(labelled), setting.spread.features(pieces.shapes.colour)
        pieces = pieces.offered(nearest(features, rows, rows, LIKEST))
    pairs, evidence_of = ordered_pairs(pieces), join_evidence(pieces, setting)
    rows = np.flatnonzero(labelled[pairs].any(axis=1))
    odds = [trained(WHOLE.network)(evidence_of(batch)) for batch in batches(rows)]
    chance = special.expit(np.concatenate([[], *odds]) / TEMPER)
    small, large = pieces.voxels[pairs[rows]].T
    return Breaks(pairs[rows], chance, chance * small / (small + 2 * large))


def likely_seams(
    tissue: Tissue, labels: np.ndarray, links: Links, together: np.ndarray, seen: np.ndarray
) -> Iterator[tuple[int, Seam]]:
    """Pieces with their seams, but none between a pair that is known to be `together`.

    Only nodes that are marked as `seen` can stand for a side.
    """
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
                chance = float(special.expit(-odds[piece] / TEMPER))
                yield (
                    piece,
                    Seam(chance * share**0.5, chance, *witnesses(tissue, crossing, *halves)),
                )


def witnesses(tissue: Tissue, links: Links, one: np.ndarray, other: np.ndarray) -> tuple[int, int]:
    """A node of each of two sets, near where they meet but clear of any blend."""
    inside, outside = (np.isin(links.pairs, each) for each in (one, other))
    across, centres = inside.any(axis=1) & outside.any(axis=1), tissue.shapes.centre
    if across.any():
        best = np.flatnonzero(across)[links.odds[across].argmax()]
        a, b = links.pairs[best] if inside[best, 0] else links.pairs[best, ::-1]
    else:
        apart, found = KDTree(centres[other]).query(centres[one])
        a, b = one[apart.argmin()], other[found[apart.argmin()]]
    away = (centres[a] - centres[b]) / max(np.linalg.norm(centres[a] - centres[b]), 1)
    step = WITNESS_REACH * away
    return _witness(tissue, one, centres[a] + step), _witness(tissue, other, centres[b] - step)


def _witness(tissue: Tissue, rows: np.ndarray, place: np.ndarray) -> int:
    shapes = tissue.shapes
    far, voxels = distances(shapes.centre[rows], place) / WITNESS_REACH, shapes.voxels[rows]
    usual = np.average(shapes.hue[rows], axis=0, weights=voxels / (5 + far) ** 2)
    odd = distances(shapes.hue[rows], usual) / WITNESS_HUE
    return int(rows[(np.log(voxels.clip(max=60)) - far - odd).argmax()])
