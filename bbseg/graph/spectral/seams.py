"""The lightest balanced cuts through a connected graph (Shi and Malik 2000)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh, spsolve

DENSE_ROWS = 200


class Arcs(NamedTuple):
    """Each edge in both directions. Most graphs are small, and SciPy is slow to set one up."""

    a: np.ndarray
    b: np.ndarray
    weights: np.ndarray


def seams(arcs: Arcs, masses: np.ndarray, count: int) -> np.ndarray:
    """(count, n) masks of one side of a cut, one from each of the smoothest eigenvectors.

    An arbor is nearly a tree. Its eigenvalues lie too close together for an iteration on products,
    but its matrix has cheap factors, so the eigenvectors come from shift and invert.
    """
    size, scale, (a, b, weights) = len(masses), masses**-0.5, arcs
    values = np.append(-weights * scale[a] * scale[b], np.bincount(a, weights, size) / masses)
    places = tuple(np.append(ends, np.arange(size, dtype=ends.dtype)) for ends in (a, b))
    if size <= DENSE_ROWS:
        dense = np.zeros((size, size))
        dense[places] = values
        vectors = eigh(dense, subset_by_index=(0, min(count, size - 1)))[1]
    else:
        laplacian = sparse.csc_array((values, places), (size, size))
        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(laplacian, count + 1, sigma=-1e-9, v0=start, tol=1e-6)
        vectors = vectors[:, np.argsort(values)]
    return np.resize([_sweep(arcs, masses, scale * v) for v in vectors.T[1:]], (count, size))


def seam_between(affinity: sparse.csr_array, masses: np.ndarray, a: int, b: int) -> np.ndarray:
    """The mask of `a`'s side of a light, balanced cut between two nodes.

    With a current from one to the other, the potential falls most across the weakest links.
    """
    others, potential = np.arange(len(masses)) != b, np.zeros(len(masses))
    laplacian = (sparse.diags_array(affinity.sum(axis=1)) - affinity).tocsr()
    current = (np.arange(len(masses)) == a)[others].astype(float)
    potential[others] = spsolve(laplacian[others][:, others].tocsc(), current)
    # A branch that carries no current has the potential of its root, and must stay with it.
    levels = np.rint(potential / potential[a] * 1e6).clip(0, 1e6)
    arcs = affinity.tocoo()
    return _sweep(Arcs(arcs.row, arcs.col, arcs.data), masses, levels)


def _sweep(arcs: Arcs, masses: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The threshold of `vector` whose cut is lightest for the masses that it parts."""
    order = np.argsort(vector, kind="stable")
    rank, size = np.argsort(order), len(masses)
    own, other = rank[arcs.a], rank[arcs.b]
    cut = np.bincount(own, arcs.weights * np.sign(other - own), size).cumsum()[:-1]
    below = masses[order].cumsum()[:-1]
    costs = np.where(np.diff(vector[order]) > 0, cut / (below * (masses.sum() - below)), np.inf)
    return np.asarray(rank > costs.argmin())
