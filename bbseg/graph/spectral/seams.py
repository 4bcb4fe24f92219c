"""The lightest balanced cuts through a connected graph (Shi and Malik 2000)."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

DENSE_ROWS = 200


def seams(affinity: sparse.csr_array, masses: np.ndarray, count: int) -> np.ndarray:
    """(count, n) masks of one side of a cut, one from each of the smoothest eigenvectors.

    An arbor is nearly a tree. Its eigenvalues lie too close together for an iteration on products,
    but its matrix has cheap factors, so the eigenvectors come from shift and invert.
    """
    size, scale = len(masses), sparse.diags_array(masses**-0.5)
    laplacian = scale @ (sparse.diags_array(affinity.sum(axis=1)) - affinity) @ scale
    if size <= DENSE_ROWS:
        vectors = eigh(laplacian.toarray(), subset_by_index=(0, min(count, size - 1)))[1]
    else:
        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(laplacian.tocsc(), count + 1, sigma=-1e-9, v0=start, tol=1e-6)
        vectors = vectors[:, np.argsort(values)]
    upper = sparse.triu(affinity, format="coo")
    sides = [_sweep(upper, masses, vector) for vector in (scale @ vectors).T[1:]]
    return np.resize(sides, (count, size))


def _sweep(upper: sparse.coo_array, masses: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The threshold of `vector` whose cut is lightest for the masses that it parts."""
    order = np.argsort(vector, kind="stable")
    rank, size = np.argsort(order), len(masses)
    low, high = np.sort(rank[np.array(upper.coords)], axis=0)
    cut = (np.bincount(low, upper.data, size) - np.bincount(high, upper.data, size)).cumsum()[:-1]
    below = masses[order].cumsum()[:-1]
    return np.asarray(rank > (cut / (below * (masses.sum() - below))).argmin())
