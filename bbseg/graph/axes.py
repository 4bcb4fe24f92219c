"""The directions along which clouds of voxels are spread."""

import numpy as np

# Where each entry of a symmetric 3×3 matrix lies in its upper triangle.
SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


def principal_axes(centres: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Main directions and rising variances, from mean places and mean products of places."""
    variances, axes = np.linalg.eigh(squares[:, SYMMETRIC] - centres[:, :, None] * centres[:, None])
    return np.ascontiguousarray(axes[:, :, 2]), variances.clip(0)
