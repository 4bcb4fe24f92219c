"""Voxels as users count them: from the corner of the whole stack, whatever part was segmented."""

from collections.abc import Iterable

import numpy as np

from bbseg.io.store import Store


def first_voxel(store: Store) -> np.ndarray:
    """The result's corner in the whole stack. The origin cannot say: a file may have its own."""
    roi = store.record()["settings"]["input"]["roi"]
    return np.array([start or 0 for start, _ in roi] if roi else (0, 0, 0))


def voxels_to_um(store: Store, voxels: np.ndarray) -> np.ndarray:
    geometry = store.geometry
    return (voxels - first_voxel(store)) * geometry.voxel_size_um + geometry.origin_um


def spelled(point: Iterable[float]) -> str:
    """As Z,Y,X is typed."""
    return ",".join(f"{value:.10g}" for value in point)
