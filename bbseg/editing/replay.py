"""Remembering an edit by places, not ids, and finding those places again in new labels."""

from typing import Any

import numpy as np

from bbseg.editing.places import supervoxel_at, supervoxels_at
from bbseg.editing.request import Request, Seed
from bbseg.errors import BbsegError
from bbseg.grid import Geometry
from bbseg.io.edit_log import Entry
from bbseg.io.folder import Table
from bbseg.io.store import SUPERVOXELS, Store

LANDMARK_POINTS, LANDMARK_BLOCKS = 64, 8
# A neuron is the same after a rerun if it holds most of its points, and is of like size.
LEAST_SHARE, MOST_GROWTH = 0.7, 1.5

Landmark = dict[str, Any]


def remember(store: Store, table: Table, request: Request, after: np.ndarray) -> list[Landmark]:
    """A landmark for each neuron named, as far as it stays put, then one for what leaves."""
    moved = (after != table["neuron"]) & (request.action in ("move", "split"))
    groups = [(table["neuron"] == neuron) & ~moved for neuron in request.named]
    return [_landmark(store, table, group) for group in [*groups, moved] if group.any()]


def translate(store: Store, table: Table, entry: Entry) -> Request:
    """The logged request in the ids of `table`. Raises if it has no meaning there."""
    seeds = [Seed(**seed) for seed in entry.request["seeds"]]
    request = Request(entry.request["action"], entry.request["neurons"], seeds)
    marks, owners = entry.landmarks, table["neuron"]
    if request.action in ("merge", "split"):  # the parts may now be one neuron or several
        whole = {"volume_um3": sum(mark["volume_um3"] for mark in marks)}
        marks = [mark | whole for mark in marks]
    olds = request.named * (2 if request.action == "split" else 1)
    found = [_find_again(store, table, mark, owners) for mark in marks[: len(olds)]]
    if 0 in found:
        raise BbsegError(f"No neuron now matches what was neuron {olds[found.index(0)]}.")
    united = len(set(found)) == 1
    if request.action == ("merge" if united else "split"):
        return Request("keep", found)
    if request.action == "split":
        return Request("split", found[:1], _sides(store, marks))
    if request.action == "move":
        moved = _find_again(store, table, marks[-1], np.arange(len(owners)))
        if not moved or moved != supervoxel_at(store, seeds[0]):
            raise BbsegError("No supervoxel now matches the one that was moved.")
    return Request(request.action, found or request.neurons, seeds)


def _sides(store: Store, marks: list[Landmark]) -> list[Seed]:
    """Seeds that make a split fall as it did: the points that outnumber the other side's."""
    ids = [supervoxels_at(store, mark["points_um"]) for mark in marks]
    seeds = []
    for mark, own, other in zip(marks, ids, ids[::-1], strict=True):
        ahead = (own[:, None] == own).sum(axis=1) > (own[:, None] == other).sum(axis=1)
        seeds.append(Seed("side", np.array(mark["points_um"])[ahead].tolist()))
    if not all(seed.points_um for seed in seeds):
        raise BbsegError("Both sides of the split now lie in one supervoxel.")
    return seeds


def _landmark(store: Store, table: Table, members: np.ndarray) -> Landmark:
    """The volume of the supervoxels marked in `members`, and points spread evenly through them."""
    geometry, places = store.geometry, store.tables.read_table("blocks")
    blocks = np.unique(places["block"][members[places["supervoxel"]]])
    voxels = []
    for index in _spread(blocks, LANDMARK_BLOCKS):
        block = geometry.grid[index]
        ids = store.read(SUPERVOXELS, block)
        voxels.append(np.argwhere(members[ids]) + block.start)
    points = _spread(np.concatenate(voxels), LANDMARK_POINTS)
    return {
        "volume_um3": _volume_um3(geometry, table, members),
        "points_um": (points * geometry.voxel_size_um + geometry.origin_um).round(4).tolist(),
    }


def _spread(rows: np.ndarray, most: int) -> np.ndarray:
    count = min(most, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(np.int64)]


def _volume_um3(geometry: Geometry, table: Table, members: np.ndarray) -> float:
    return float(table["voxels"][members].sum() * np.prod(geometry.voxel_size_um))


def _find_again(store: Store, table: Table, mark: Landmark, owners: np.ndarray) -> int:
    """The value of `owners`, one for each supervoxel, that fills a landmark's place, or 0."""
    found = owners[supervoxels_at(store, mark["points_um"])]
    values, counts = np.unique(found, return_counts=True)
    best = int(values[counts.argmax()])
    grown = _volume_um3(store.geometry, table, owners == best) > MOST_GROWTH * mark["volume_um3"]
    return 0 if grown or counts.max() < LEAST_SHARE * len(found) else best
