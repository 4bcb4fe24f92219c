"""Remembering an edit by places, not ids, and finding those places again in new labels."""

from typing import Any

import numpy as np

from bbseg.errors import BbsegError
from bbseg.files.folder import Table
from bbseg.kernels.columns import chosen
from bbseg.proofreading.places import look_up, supervoxel_at, supervoxels_at
from bbseg.proofreading.plans import Plan
from bbseg.proofreading.request import MARKS, Request, Seed
from bbseg.store.edit_log import Entry
from bbseg.store.frame import conversion, frame_of
from bbseg.store.layout import Store
from bbseg.store.masks import points_in

LANDMARK_POINTS = 64
# A neuron is the same after a rerun if it holds most of its points, and is of like size.
LEAST_SHARE, MOST_GROWTH = 0.7, 1.5

Landmark = dict[str, Any]


def remember(store: Store, request: Request, plan: Plan) -> list[Landmark]:
    """A landmark for each neuron named, as far as it stays put, then one for what leaves."""
    moved = chosen(plan.rows, plan.moved & (request.action in ("move", "split")))
    named = store.supervoxels().of_neurons(np.array(request.named, int))
    staying = named["neuron"] * ~np.isin(named["id"], moved["id"])
    groups = [chosen(named, staying == neuron) for neuron in request.named]
    return [_landmark(store, rows) for rows in [*groups, moved] if rows["voxels"].any()]


def translate(store: Store, entry: Entry) -> Request:
    """The logged request in the ids that there are now. Raises if it has no meaning there."""
    asked = entry.asked
    factors, offsets = conversion(asked["frame"], frame_of(store.record()))

    def moved_over(place: dict[str, Any]) -> dict[str, Any]:
        return place | {"points_um": (place["points_um"] * factors + offsets).tolist()}

    seeds = [Seed(**moved_over(seed)) for seed in asked["request"]["seeds"]]
    request = Request(asked["request"]["action"], asked["request"]["neurons"], seeds)
    marks = [
        moved_over(mark) | {"volume_um3": mark["volume_um3"] * factors.prod()}
        for mark in asked["landmarks"]
    ]
    if request.action in MARKS:
        return Request(request.action, _unchanged(store, marks))
    if request.action in ("merge", "split"):  # the parts may now be one neuron or several
        whole = {"volume_um3": sum(mark["volume_um3"] for mark in marks)}
        marks = [mark | whole for mark in marks]
    olds = request.named * (2 if request.action == "split" else 1)
    found = [_neuron_at(store, mark) for mark in marks[: len(olds)]]
    if 0 in found:
        raise BbsegError(f"No neuron now matches what was neuron {olds[found.index(0)]}.")
    united = len(set(found)) == 1
    if request.action == ("merge" if united else "split"):
        return Request("keep", found)
    if request.action == "split":
        return Request("split", found[:1], _sides(store, marks))
    if request.action == "move":
        moved = _supervoxel_at(store, marks[-1])
        if not moved or moved != supervoxel_at(store, seeds[0]):
            raise BbsegError("No supervoxel now matches the one that was moved.")
    return Request(request.action, found or request.neurons, seeds)


def _unchanged(store: Store, marks: list[Landmark]) -> list[int]:
    """The neurons that have every point of a landmark, and its size to the voxel."""
    table, voxel_um3, found = store.supervoxels(), np.prod(store.geometry.voxel_size_um), []
    for mark in marks:
        under = look_up(store, mark["points_um"])
        neuron, *others = np.unique(table.neurons_at(under.nearest * under.exact)).tolist()
        voxels = table.index["voxels"][table.index["neuron"] == neuron].sum()
        if neuron and not others and voxels == round(mark["volume_um3"] / voxel_um3):
            found.append(neuron)
    if not found:
        raise BbsegError("Each neuron that it names has changed.")
    return found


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


def _landmark(store: Store, rows: Table) -> Landmark:
    """The volume of these supervoxels, and points spread evenly through them."""
    geometry, points = store.geometry, points_in(store, rows, LANDMARK_POINTS)
    return {
        "volume_um3": float(rows["voxels"].sum() * np.prod(geometry.voxel_size_um)),
        "points_um": (points * geometry.voxel_size_um + geometry.origin_um).round(4).tolist(),
    }


def _neuron_at(store: Store, mark: Landmark) -> int:
    """The neuron that fills a landmark's place, or 0."""
    table = store.supervoxels()
    best = _commonest(table.neurons_at(supervoxels_at(store, mark["points_um"])))
    return best * _fits(store, mark, table.index["voxels"][table.index["neuron"] == best])


def _supervoxel_at(store: Store, mark: Landmark) -> int:
    best = _commonest(supervoxels_at(store, mark["points_um"]))
    return best * _fits(store, mark, store.supervoxels().rows(np.array([best]))["voxels"])


def _commonest(found: np.ndarray) -> int:
    values, counts = np.unique(found, return_counts=True)
    return int(values[counts.argmax()]) if counts.max() >= LEAST_SHARE * len(found) else 0


def _fits(store: Store, mark: Landmark, voxels: np.ndarray) -> bool:
    volume_um3 = voxels.sum() * np.prod(store.geometry.voxel_size_um)
    return bool(volume_um3 <= MOST_GROWTH * mark["volume_um3"])
