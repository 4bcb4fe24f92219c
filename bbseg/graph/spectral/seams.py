"""The lightest balanced cuts through a connected graph (Shi and Malik 2000)."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh, spsolve

DENSE_ROWS = 200


def seams(affinity: sparse.csr_array, masses: np.ndarray, count: int) -> np.ndarray:
    """(count, n) masks of one side of a cut, one from each of the smoothest eigenvectors.

    An arbor is nearly a tree. Its eigenvalues lie too close together for an iteration on products,
    but its matrix has cheap factors, so the eigenvectors come from shift and invert.
    """
    size, scale, arcs = len(masses), masses**-0.5, affinity.tocoo()
    (a, b), nodes = arcs.coords, np.arange(size, dtype=arcs.coords[0].dtype)
    values = np.append(-arcs.data * scale[a] * scale[b], np.bincount(a, arcs.data, size) / masses)
    laplacian = sparse.csc_array((values, (np.append(a, nodes), np.append(b, nodes))), arcs.shape)
    if size <= DENSE_ROWS:
        vectors = eigh(laplacian.toarray(), subset_by_index=(0, min(count, size - 1)))[1]
    else:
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
    return _sweep(affinity.tocoo(), masses, levels)


def _sweep(arcs: sparse.coo_array, masses: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The threshold of `vector` whose cut is lightest for the masses that it parts."""
    order = np.argsort(vector, kind="stable")
    rank, size = np.argsort(order), len(masses)
    own, other = rank[arcs.coords[0]], rank[arcs.coords[1]]
    cut = np.bincount(own, arcs.data * np.sign(other - own), size).cumsum()[:-1]
    below = masses[order].cumsum()[:-1]
    costs = np.where(np.diff(vector[order]) > 0, cut / (below * (masses.sum() - below)), np.inf)
    return np.asarray(rank > costs.argmin())
