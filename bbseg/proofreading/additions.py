"""What a neuron's label gains from new branches: the background and the loose pieces under them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bbseg.kernels.columns import chosen, rows_of
from bbseg.kernels.vectors import lengths
from bbseg.proofreading.places import look_up, loose_piece
from bbseg.proofreading.plans import Plan, regrouping
from bbseg.store.edit_log import Log
from bbseg.store.frame import steadied
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.trees.colours import unit
from bbseg.trees.field import Field
from bbseg.trees.trees import Skeleton, samples_along

# A piece joins if its unit colour is this near to the neuron's, and the branch runs in it for this
# share of its span. For a loose one, so many working pixels will do.
LIKE_HUE, FOLLOWED, FOLLOWED_PIXELS = 0.35, 0.5, 15


@dataclass(frozen=True)
class Additions:
    field: Field
    table: Supervoxels
    log: Log
    neuron: int

    def along(
        self, branches: Skeleton, owners: np.ndarray, said: str, end: np.ndarray | None = None
    ) -> Plan:
        """Background under each node's edge goes to its supervoxel in `owners`.

        A loose piece at the point `end` joins however little of it is followed.
        """
        store = self.field.store
        points, steps, nodes = samples_along(branches, min(store.geometry.voxel_size_um) / 2)
        points, steps, nodes = (column[steps > 0] for column in (points, steps, nodes))
        points = steadied(store, points, back=True)
        found, ending = look_up(store, points), []
        ids, inverse = np.unique(found.nearest * found.exact, return_inverse=True)
        followed = np.bincount(inverse, steps, len(ids))
        if end is not None:
            ending = look_up(store, steadied(store, end[None], back=True)).nearest.tolist()
        joining = [np.empty(0, int), *self._joining(ids, followed, ending)]
        rows = self.table.rows(np.union1d(owners, gained := np.concatenate(joining)))
        after = np.where(np.isin(rows["id"], gained), self.neuron, rows["neuron"])
        words = [said, regrouping(rows, after)]
        for other in self.table.neurons_at(np.setdiff1d(ending, [0, *rows["id"]])).tolist():
            if other not in (0, self.neuron):
                words.append(f"It ends on neuron {other}, which keeps its label.")
        voxels, sample = self._background(points)
        confidence = np.where(rows["neuron"], rows["confidence"], 1)
        outcome = " ".join(filter(None, words))
        return Plan(rows, after, confidence, outcome, voxels=voxels, owners=owners[nodes[sample]])

    def _joining(
        self, ids: np.ndarray, followed_um: np.ndarray, ending: list[int]
    ) -> Iterator[np.ndarray]:
        """The supervoxels that join, given how far a branch runs in each of the sorted `ids`."""
        summary, size_um = self.table.summary(), self.field.store.geometry.voxel_size_um
        own = chosen(summary, int(rows_of(summary["neuron"], np.array(self.neuron))))
        met = self.table.rows(np.setdiff1d([*ids, *ending], [0]).astype(int))
        runs = np.append(followed_um, 0)[rows_of(ids, met["id"])]
        alike = lengths(unit(met["colour"]) - unit(own["colour"])) < LIKE_HUE
        enough_um = FOLLOWED_PIXELS * self.field.size_um[1:].min()
        yield met["id"][alike & (met["neuron"] == 0)]

        def is_followed(
            inside: np.ndarray, start: np.ndarray, stop: np.ndarray, loose: bool
        ) -> bool:
            least = FOLLOWED * np.linalg.norm((stop - start) * size_um)
            pointed = np.isin(met["id"][inside & alike], ending).any()
            run = runs[inside & alike].sum()
            return bool(run >= least or (loose and (pointed or run >= enough_um)))

        for other in np.setdiff1d(met["neuron"], [0, self.neuron, *self.log.checked()]):
            row = chosen(summary, int(rows_of(summary["neuron"], np.array(other))))
            loose, inside = row["kind"] == "fragment", met["neuron"] == other
            lesser = not row["body"] and (loose or row["voxels"] < own["voxels"])
            if lesser and is_followed(inside, row["start"], row["stop"], loose):
                yield self.table.of_neurons(np.array([other]))["id"]
        # What a user has removed still has its confidence, and does not come back whole.
        left = (met["neuron"] == 0) & (met["confidence"] == 0)
        while left.any():
            piece = self.table.rows(loose_piece(self.table, met["id"][left.argmax()]))
            left &= ~(inside := np.isin(met["id"], piece["id"]))
            piece = chosen(piece, (piece["voxels"] > 0) & (piece["confidence"] == 0))
            if is_followed(inside, piece["start"].min(0), piece["stop"].max(0), loose=True):
                yield piece["id"]

    def _background(self, points_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m, 3) empty voxels in a thin neurite along these points, and each one's point."""
        store = self.field.store
        size_um, origin_um = np.array(store.geometry.voxel_size_um), store.geometry.origin_um
        radii = np.maximum(self.field.thin_um[[0, 1, 1]] / 2 / size_um, 1.2)
        reach = np.ceil(radii).astype(int)
        offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        offsets = offsets[lengths(offsets / radii) <= 1]
        centres = np.rint((points_um - origin_um) / size_um).astype(np.int64)
        centres, samples = np.unique(centres, axis=0, return_index=True)
        around = (centres[:, None] + offsets).reshape(-1, 3)
        voxels, first = np.unique(around, axis=0, return_index=True)
        found = look_up(store, voxels * size_um + origin_um, snap=0)
        empty = found.inside & ~found.exact
        return voxels[empty], samples[first[empty] // len(offsets)]
