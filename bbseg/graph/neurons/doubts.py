"""The likeliest mistakes among neurons, which are labelled from 0, with -1 for none."""

import numpy as np
from scipy import special

from bbseg.graph.neurons.count import halves_of, offers
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.tissue import Tissue
from bbseg.kernels.groups import count_of, sums

# Only so many of the largest neurons are tried for a split.
MOST_TRIED = 200


def likely_merges(
    tissue: Tissue, links: Links, labels: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs whose joining is expected to mend most, and the chance that each is one neuron."""
    pieces, pairs, odds = offers(Pieces.of(tissue, links).joined(labels), tissue)
    chance = special.expit(odds)
    best = np.argsort(-chance * np.sqrt(pieces.voxels[pairs[:, 0]]), kind="stable")[:most]
    best = best[np.argsort(-chance[best], kind="stable")]
    return pairs[best, ::-1], chance[best]


def likely_splits(
    tissue: Tissue, links: Links, labels: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Labels, the likeliest first, and the chance that each holds two neurons."""
    sizes = sums(labels + 1, tissue.graph.voxels, count_of(labels) + 1)[1:]
    odds = halves_of(tissue, labels, links, np.argsort(-sizes, kind="stable")[:MOST_TRIED])[1]
    best = np.argsort(odds, kind="stable")[:most]
    return best, special.expit(-odds[best])
