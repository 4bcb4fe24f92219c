"""From points and tracings to the supervoxels under them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Block, Geometry
from bbseg.kernels.columns import rows_by_group, rows_of
from bbseg.proofreading.request import Seed
from bbseg.store.frame import first_voxel, voxels_to_um
from bbseg.store.layout import SUPERVOXELS, Store
from bbseg.store.supervoxel_table import Supervoxels

SNAP_VOXELS = 2
# A tracing claims a supervoxel that it follows for this much of its length or of its own.
LEAST_FOLLOWED = 0.25


@dataclass(frozen=True)
class Found:
    """What lies at each of some points."""

    nearest: np.ndarray  # the supervoxel there, or else the nearest within `snap` voxels, or else 0
    exact: np.ndarray  # whether the point is on it
    inside: np.ndarray  # whether the point is in the result at all


def supervoxels_at(store: Store, points_um: Sequence[Any]) -> np.ndarray:
    return look_up(store, points_um).nearest


def look_up(store: Store, points_um: Sequence[Any] | np.ndarray, snap: int = SNAP_VOXELS) -> Found:
    geometry, grid = store.geometry, store.geometry.grid
    voxels, inside = _voxels(geometry, points_um)
    found, exact = np.zeros(len(voxels), np.int64), np.zeros(len(voxels), bool)
    offsets = np.indices((2 * snap + 1,) * 3).reshape(3, -1).T - snap
    offsets = offsets[np.linalg.norm(offsets, axis=1) <= snap]
    offsets = offsets[np.argsort(np.linalg.norm(offsets * geometry.voxel_size_um, axis=1))]
    blocks = np.ravel_multi_index(tuple((voxels // grid.block).T), grid.counts)
    for rows in rows_by_group(np.where(inside, blocks, -1)).values():
        box = Block.around(voxels[rows], voxels[rows] + 1).grown(snap, geometry.shape)
        ids, start = store.read(SUPERVOXELS, box), box.start
        exact[rows] = ids[*(voxels[rows] - start).T] > 0
        for offset in offsets:
            rows = rows[found[rows] == 0]
            found[rows] = ids[*np.clip(voxels[rows] - start + offset, 0, np.array(ids.shape) - 1).T]
    return Found(found, exact, inside)


def _voxels(geometry: Geometry, points_um: Any) -> tuple[np.ndarray, np.ndarray]:
    """The voxel nearest to each point, and whether the point lies in the result at all."""
    exact = np.rint((np.reshape(points_um, (-1, 3)) - geometry.origin_um) / geometry.voxel_size_um)
    nearest = np.clip(exact, 0, np.array(geometry.shape) - 1)
    return nearest.astype(np.int64), (nearest == exact).all(axis=1)


def supervoxel_at(store: Store, seed: Seed) -> int:
    (found,) = supervoxels_at(store, seed.points_um)
    if found:
        return int(found)
    check_inside(store, seed)
    raise BbsegError(
        f"The point {seed.name} is on background, with no supervoxel within {SNAP_VOXELS} "
        "voxels. Give Z,Y,X in voxels, or in µm with --um."
    )


def check_inside(store: Store, seed: Seed) -> None:
    if not _voxels(store.geometry, seed.points_um)[1].all():
        raise BbsegError(f"The point {seed.name} is outside the result. {_extent(store)}")


def _extent(store: Store) -> str:
    first = first_voxel(store)
    corners = np.array([first, first + store.geometry.shape - 1])
    voxels = ", ".join(f"{a} to {b}" for a, b in corners.T)
    um = ", ".join(f"{a:g} to {b:g}" for a, b in voxels_to_um(store, corners).T)
    return f"Its z, y, x run from {voxels} in voxels, which is {um} in µm."


def loose_piece(table: Supervoxels, supervoxel: int) -> np.ndarray:
    """The unlabelled supervoxels that go with this one."""
    (part,) = table.parts.holding(np.array([supervoxel]))
    rows, pieces = table.read(part), table.parts.read("pieces", part)["piece"]
    own = pieces[supervoxel - rows["id"][0]]
    return np.asarray(rows["id"][(pieces == own) & (rows["neuron"] == 0)])


def claims(store: Store, seeds: Sequence[Seed]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted supervoxels that seeds claim, and for each the number from 1 of its seed."""
    voxel_size_um = np.array(store.geometry.voxel_size_um)
    found = supervoxels_at(store, [point for seed in seeds for point in seed.points_um])
    table = store.supervoxels().rows(np.setdiff1d(found, [0]))
    lengths_um = np.linalg.norm((table["stop"] - table["start"]) * voxel_size_um, axis=1)
    ends = np.cumsum([len(seed.points_um) for seed in seeds])
    each = np.split(rows_of(table["id"], found), ends[:-1])
    owner, votes = np.zeros(len(lengths_um), np.int64), np.zeros(len(lengths_um))
    for number, (seed, hits) in enumerate(zip(seeds, each, strict=True), start=1):
        ids, counts = np.unique(hits[hits >= 0], return_counts=True)
        if seed.traced:  # a tracing also brushes every neurite that it crosses
            enough = LEAST_FOLLOWED * np.minimum(lengths_um[ids] / voxel_size_um.min(), len(hits))
            ids, counts = ids[counts >= enough], counts[counts >= enough]
        else:
            for rival in (seeds[other - 1] for other in owner[ids] if other):
                if not rival.traced:
                    raise BbsegError(
                        f"Points of {rival.name} and {seed.name} lie in one supervoxel, which "
                        "edits cannot divide. Move or delete one of the points."
                    )
            counts = counts + len(found)  # a point is deliberate, so it outvotes any tracing
        won = counts > votes[ids]
        owner[ids[won]], votes[ids[won]] = number, counts[won]
    if not owner.any():
        raise BbsegError(
            "No seed lies on a neurite. SWC files are read in µm, and points as z, y, x in "
            f"voxels, or in µm with --um. {_extent(store)}"
        )
    return table["id"][owner > 0], owner[owner > 0]
