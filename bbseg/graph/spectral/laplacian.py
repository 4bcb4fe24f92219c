"""Solving with a graph's Laplacian."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


def factorised(affinity: sparse.csr_array, diagonal: np.ndarray) -> SuperLU:
    """Of the `diagonal` less the `affinity`. The diagonal must exceed each node's degree.

    A graph of neurites is nearly a forest, and so has cheap factors.
    """
    matrix = (sparse.diags_array(diagonal) - affinity).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
