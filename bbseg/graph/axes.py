"""The directions along which clouds of voxels are spread."""

import numpy as np

from bbseg.jit import compiled


@compiled()
def principal_axes(centres: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Main directions and rising variances, from mean places and mean products of places.

    Jacobi's rotations are many times faster on 3×3 matrices than a call of LAPACK for each.
    """
    directions, variances = np.empty((len(centres), 3)), np.empty((len(centres), 3))
    a, v = np.empty((3, 3)), np.empty((3, 3))
    for n in range(len(centres)):
        k = 0
        for i in range(3):
            for j in range(i, 3):
                a[i, j] = a[j, i] = squares[n, k] - centres[n, i] * centres[n, j]
                v[i, j] = v[j, i] = i == j
                k += 1
        for turn in range(12):
            p, q = turn % 3, (turn + 1) % 3
            if abs(a[p, q]) > 1e-6 * (abs(a[p, p]) + abs(a[q, q])) + 1e-12:
                _rotate(a, v, p, q)
        top = 0 if a[0, 0] > max(a[1, 1], a[2, 2]) else 1 if a[1, 1] > a[2, 2] else 2
        first, second = a[(top + 1) % 3, (top + 1) % 3], a[(top + 2) % 3, (top + 2) % 3]
        for i, variance in enumerate((min(first, second), max(first, second), a[top, top])):
            directions[n, i], variances[n, i] = v[i, top], max(variance, 0.0)
    return directions, variances


@compiled()
def _rotate(a: np.ndarray, v: np.ndarray, p: int, q: int) -> None:
    """Turn the axes p and q of the symmetric `a` so that a[p, q] is 0, and those of `v` along."""
    ratio = (a[q, q] - a[p, p]) / (2 * a[p, q])
    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
    cos = 1 / np.sqrt(1 + tangent * tangent)
    sin = tangent * cos
    for k in range(3):
        a[k, p], a[k, q] = cos * a[k, p] - sin * a[k, q], sin * a[k, p] + cos * a[k, q]
        v[k, p], v[k, q] = cos * v[k, p] - sin * v[k, q], sin * v[k, p] + cos * v[k, q]
    for k in range(3):
        a[p, k], a[q, k] = cos * a[p, k] - sin * a[q, k], sin * a[p, k] + cos * a[q, k]
