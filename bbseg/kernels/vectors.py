"""Many short vectors, as rows. NumPy's own sums along so short an axis are slow."""

from collections.abc import Iterable

import numpy as np


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The (n,) scalar products of the rows of two (n, k) arrays."""
    return np.asarray(np.einsum("ij,ij->i", a, b))


def lengths(vectors: np.ndarray) -> np.ndarray:
    """The (n,) lengths of (n, k) vectors."""
    return np.sqrt(dots(vectors, vectors))


def greatest(vectors: np.ndarray) -> np.ndarray:
    """The greatest value along the last axis."""
    return np.asarray(np.maximum.reduce(list(np.moveaxis(vectors, -1, 0))))


def within(points: np.ndarray, start: Iterable[int], stop: Iterable[int]) -> np.ndarray:
    """Marks the (n, k) `points` that lie in the box from `start` up to `stop`."""
    sides = zip(points.T, start, stop, strict=True)
    inside = [(along >= low) & (along < high) for along, low, high in sides]
    return np.asarray(np.logical_and.reduce(inside))
