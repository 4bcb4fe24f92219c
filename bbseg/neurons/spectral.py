"""The spectral step: normalized cuts part the graph of pieces into neurons.

An edge weighs the odds that its pieces are one neuron, as a ratio. A piece's *mass* is its claim to
be a neuron of its own: small for any fibre, and great for a soma. The smallest eigenvalue, other
than 0, of the Laplacian over the masses says how firmly a set of pieces holds together against
those claims. Under 1, the set is cut along its eigenvector, and each side is tried again.

So many doubtful links add up, a chain of them is weaker than each, and what lies between two
somata is parted where the ties of both are weakest. A set is also cut while its largest piece has
less than even odds with one of the others, so that a blend of two colours ties no two neurons.
"""

import numpy as np

from bbseg.graph.edges import adjacency
from bbseg.graph.spectral.laplacian import factorised
from bbseg.graph.spectral.partitions import components_of
from bbseg.kernels.columns import rows_of
from bbseg.kernels.groups import best_rows, renumbered
from bbseg.neurons.piece_evidence import LARGE_VOXELS

# A piece's mass is 1, this much more for each soma, and up to 1 more with its size. So at even odds
# a pair holds, but no chain of large pieces, whose ends were never weighed against each other.
SOMA = 100.0
# No edge weighs more than these odds.
MOST_ODDS = 9.0
# Eigenvalues under the shift are not told apart, since any of them means a cut.
SHIFT, ITERATIONS = 0.01, 10


def clusters(
    pairs: np.ndarray, odds: np.ndarray, voxels: np.ndarray, somata: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each of n nodes' group from 0, from (m, 2) `pairs` with (m,) `odds`, and its size and somata.

    Also gives the (n,) margins: on the lighter side of a group's weakest seam, the logarithm of the
    eigenvalue, and elsewhere infinity.
    """
    refused, masses = pairs[odds < 0], 1 + SOMA * somata + (voxels / LARGE_VOXELS).clip(max=1)
    pairs, odds = pairs[odds > 0], odds[odds > 0].clip(max=MOST_ODDS)
    groups, margins = np.arange(len(masses)), np.full(len(masses), np.inf, np.float32)
    names, weights = np.arange(len(masses)), np.exp(odds).astype(float)
    # All sets are solved at once. Each turn works on the nodes that are still undecided.
    while len(pairs):
        kept, pairs = np.unique(pairs, return_inverse=True)
        names, pairs = names[kept], pairs.reshape(-1, 2)
        sets = components_of(pairs.T, len(names))
        vector, firmness = _smoothest(pairs, weights, masses[names], sets)
        lighter = _lighter_sides(pairs, weights, masses[names], sets, vector)
        rows = rows_of(names, refused)
        inside = (rows >= 0).all(axis=1) & (np.diff(sets[rows])[:, 0] == 0)
        refused, rows = refused[inside], rows[inside]
        heads = best_rows(sets, voxels[names])
        firmness[sets[rows[rows == heads[sets[rows]]]]] = 1e-9
        whole = (firmness >= 1)[sets]
        groups[names[whole]] = names[heads[sets[whole]]]
        margins[names[whole & lighter]] = np.log(firmness)[sets[whole & lighter]]
        left = ~whole[pairs[:, 0]] & (lighter[pairs[:, 0]] == lighter[pairs[:, 1]])
        pairs, weights = pairs[left], weights[left]
    return renumbered(groups), margins


def _smoothest(
    pairs: np.ndarray, weights: np.ndarray, masses: np.ndarray, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each connected set's Fiedler vector, in one, and their eigenvalues, by inverse iteration."""
    affinity = adjacency(pairs, len(masses), weights)
    degrees, totals = affinity.sum(axis=1), np.bincount(sets, masses)
    solve = factorised(affinity, degrees + SHIFT * masses).solve
    # A start that depends on the nodes, and not on their order.
    vector = np.cos(1e3 * masses + np.log(degrees)) + 1e-3 * np.cos(np.arange(len(masses)))
    for _ in range(ITERATIONS):
        vector = solve(masses * vector)
        vector -= (np.bincount(sets, masses * vector) / totals)[sets]
        vector /= np.sqrt(np.bincount(sets, masses * vector**2))[sets]
    return vector, np.bincount(sets[pairs[:, 0]], weights * np.diff(vector[pairs])[:, 0] ** 2)


def _lighter_sides(
    pairs: np.ndarray, weights: np.ndarray, masses: np.ndarray, sets: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """In each set, marks one side of the threshold on `vector` with the least normalized cut."""
    order, totals = np.lexsort((vector, sets)), np.bincount(sets, masses)
    rank, own = np.argsort(order), sets[order]
    low, high = np.sort(rank[pairs], axis=1).T
    cut = np.cumsum(np.bincount(low, weights, len(sets)) - np.bincount(high, weights, len(sets)))
    below = masses[order].cumsum() - (totals.cumsum() - totals)[own]
    last = np.diff(own, append=-1) != 0
    best = best_rows(own, np.where(last, -np.inf, below * (totals[own] - below) / cut.clip(1e-9)))
    return np.asarray((rank <= best[sets]) == (2 * below[best] < totals)[sets])
