"""Topology-preserving warping, for a 26-connected foreground on a 6-connected background."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.neighbours import INSIDE, STEPS, offsets


def _bits(chosen: np.ndarray) -> np.ndarray:
    return np.asarray(chosen @ (1 << np.arange(26)), np.int64)


# Sets of neighbours are 26-bit masks, in the order of STEPS.
_APART = np.abs(STEPS[:, None] - STEPS[None])
TOUCHING_26 = _bits(_APART.max(-1) == 1)
TOUCHING_6 = _bits(_APART.sum(-1) == 1)
FACES = int(_bits(np.abs(STEPS).sum(-1) == 1))
FACES_AND_EDGES = int(_bits(np.abs(STEPS).sum(-1) <= 2))


@compiled()
def _component(seeds: int, members: int, touching: np.ndarray) -> int:
    """The members connected to the lowest of `seeds`."""
    found, before = seeds & -seeds, 0
    while found != before:
        fresh, before = found & ~before, found
        for bit in range(26):
            if fresh >> bit & 1:
                found |= touching[bit] & members
    return found


@compiled()
def is_simple(around: int) -> bool:
    """Whether removing a voxel with foreground neighbours `around` keeps the topology.

    It does if both of Bertrand and Malandain's (1994) topological numbers are 1.
    """
    empty = ~around & FACES_AND_EDGES
    open_faces = empty & FACES
    if around == 0 or open_faces == 0 or _component(around, around, TOUCHING_26) != around:
        return False
    return _component(open_faces, empty, TOUCHING_6) & FACES == open_faces


@compiled()
def _shrink(mask: np.ndarray, loose: np.ndarray, steps: np.ndarray) -> None:
    left = len(loose)
    while True:
        kept = 0
        for voxel in loose[:left]:
            around = 0
            for bit in range(26):
                around |= 1 << bit if mask[voxel + steps[bit]] else 0
            if is_simple(around):
                mask[voxel] = False
            else:
                loose[kept] = voxel
                kept += 1
        if kept == left:
            return
        left = kept


def warp(mask: np.ndarray, target: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """Shrink `mask` towards `target`, darkest voxels first, as far as its topology allows."""
    loose = mask & ~target
    order = np.argsort(intensity[loose], kind="stable")
    padded = np.pad(mask, 1)
    _shrink(padded.ravel(), np.flatnonzero(np.pad(loose, 1))[order], offsets(padded.shape))
    return padded[INSIDE]
