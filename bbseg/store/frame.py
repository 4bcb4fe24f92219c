"""Voxels as users count them: from the corner of the whole stack, whatever part was segmented."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from bbseg.errors import BbsegError

if TYPE_CHECKING:
    from bbseg.store.layout import Store

Frame = dict[str, Any]


def first_voxel(store: "Store") -> np.ndarray:
    """The result's corner in the whole stack. The origin cannot say: a file may have its own."""
    return _first_voxel(store.record())


def _first_voxel(record: dict[str, Any]) -> np.ndarray:
    roi = record["settings"]["input"]["roi"]
    return np.array([start or 0 for start, _ in roi] if roi else (0, 0, 0))


def voxels_to_um(store: "Store", voxels: np.ndarray) -> np.ndarray:
    geometry = store.geometry
    return (voxels - first_voxel(store)) * geometry.voxel_size_um + geometry.origin_um


def displacements(store: "Store") -> np.ndarray:
    """The (z, 3) voxels by which each slice lies off the steady frame, in which trees are."""
    found = np.zeros((store.geometry.shape[0], 3), int)
    if store.tables.exists("corrections.npz"):
        slices = store.tables.read_table("corrections", ["slices"])["slices"]
        found[store.table("extent")["start"][0] :][: len(slices), 1:] = slices
    return found


def steadied(store: "Store", points_um: Any, back: bool = False) -> np.ndarray:
    """(n, 3) points in the image as they lie among the trees, or the way `back`."""
    geometry, points = store.geometry, np.asarray(points_um, float)
    z = np.rint((points[:, 0] - geometry.origin_um[0]) / geometry.voxel_size_um[0])
    moves = displacements(store)[z.clip(0, geometry.shape[0] - 1).astype(int)]
    return np.asarray(points + (1 if back else -1) * moves * geometry.voxel_size_um)


def frame_of(record: dict[str, Any]) -> Frame:
    """What ties a point in µm to a voxel of the input."""
    geometry, chosen = record["geometry"], record["settings"]["input"]
    corner_um = geometry["origin_um"] - _first_voxel(record) * geometry["voxel_size_um"]
    return {
        "voxel_size_um": geometry["voxel_size_um"],
        "corner_um": corner_um.tolist(),
        "sides": sorted(record["input"]["image"].split()[-2].split("×")),
        "scene": [chosen["scene"] or 0, chosen["time"] or 0],
    }


def conversion(old: Frame | None, new: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The factors and then the offsets that keep points of one frame on their voxels in another.

    An input of another size has been cropped or resampled, and then only the µm can hold.
    """
    if old and old["scene"] != new["scene"]:
        raise BbsegError("It was made in another scene or at another time point.")
    if not old or old["sides"] != new["sides"]:
        return np.ones(3), np.zeros(3)
    factors = np.divide(new["voxel_size_um"], old["voxel_size_um"])
    return factors, new["corner_um"] - factors * old["corner_um"]


def spelled(point: Iterable[float]) -> str:
    """As Z,Y,X is typed."""
    return ",".join(f"{value:.10g}" for value in point)
