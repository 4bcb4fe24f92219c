"""What each edit does to the supervoxel table. Nothing here writes."""

import itertools
from dataclasses import dataclass

import numpy as np

from bbseg.editing.places import claims, supervoxel_at
from bbseg.editing.request import Request
from bbseg.errors import BbsegError
from bbseg.io.folder import Table
from bbseg.io.store import Store


@dataclass(frozen=True)
class Plan:
    """The new columns, and the supervoxels that a later clustering must leave as they are."""

    neuron: np.ndarray
    confidence: np.ndarray
    decided: np.ndarray
    outcome: str


@dataclass(frozen=True)
class Planner:
    store: Store
    table: Table
    decided: np.ndarray  # marks the supervoxels that earlier edits placed
    new_id: int  # never used before, so that old notes and exports cannot mislead

    def plan(self, request: Request) -> Plan:
        return getattr(self, f"_{request.action}")(request)

    def _assign(self, moved: np.ndarray, neuron: int, decided: np.ndarray, outcome: str) -> Plan:
        after = np.where(moved, neuron, self.table["neuron"])
        return Plan(after, self.table["confidence"], decided, outcome)

    def _merge(self, request: Request) -> Plan:
        members, target = np.isin(self.table["neuron"], request.neurons), request.neurons[0]
        outcome = f"Merged {_listed(request.neurons)} into neuron {target}."
        return self._assign(members, target, members, outcome)

    def _keep(self, request: Request) -> Plan:
        members = np.isin(self.table["neuron"], request.neurons)
        outcome = f"The new labels already agree, in {_listed(request.neurons)}."
        return Plan(self.table["neuron"], self.table["confidence"], members, outcome)

    def _remove(self, request: Request) -> Plan:
        members = np.isin(self.table["neuron"], request.neurons)
        return self._assign(members, 0, members, f"Removed {_listed(request.neurons)}.")

    def _move(self, request: Request) -> Plan:
        neuron, voxels = self.table["neuron"], self.table["voxels"]
        moved = supervoxel_at(self.store, request.seeds[0])
        (target,) = request.neurons or [self.new_id]
        decided = np.arange(len(neuron)) == moved
        after = np.where(decided, target, neuron)
        confidence = np.where(decided, 1, self.table["confidence"])
        if request.neurons and target:
            decided[np.argmax(voxels * (neuron == target))] = True
        source, goal = (f"neuron {n}" if n else "no neuron" for n in (neuron[moved], target))
        outcome = f"Moved supervoxel {moved} ({voxels[moved]:,} voxels) from {source} to {goal}."
        return Plan(after, confidence, decided, outcome)

    def _split(self, request: Request) -> Plan:
        (neuron,) = request.neurons
        whole = self.table["neuron"] == neuron
        members = np.flatnonzero(whole & (self.table["voxels"] > 0))
        if len(members) < 2:
            raise BbsegError(
                f"Neuron {neuron} is a single supervoxel, which edits cannot divide. "
                "Segment again with other settings to cut it."
            )
        seeds = None
        if request.seeds:
            seeds = claims(self.store, self.table, request.seeds)[members]
            if len(request.seeds) != 2 or not np.isin((1, 2), seeds).all():
                raise BbsegError(
                    f"A split takes exactly two seeds, on different supervoxels of neuron {neuron}."
                )
        from bbseg.stages.revision import split

        moved = np.zeros(len(whole), bool)
        moved[members[split(self.store, members, seeds)]] = True
        voxels = self.table["voxels"][moved].sum()
        outcome = f"Split neuron {self.new_id} ({voxels:,} voxels) off neuron {neuron}."
        return self._assign(moved, self.new_id, whole, outcome)

    def _seeds(self, request: Request) -> Plan:
        before, voxels = self.table["neuron"].astype(np.int64), self.table["voxels"]
        owner = claims(self.store, self.table, request.seeds)
        claimed = owner > 0
        seeds = keep_ids(owner, before, voxels, np.empty(0, np.int64), self.new_id)
        # Earlier edits stand, except on neurons that these seeds take apart.
        contested = np.setdiff1d(before[claimed & (seeds != before)], [0])
        standing = self.decided & ~claimed & ~np.isin(before, contested)
        seeds[standing] = before[standing]
        from bbseg.stages.revision import recluster

        clusters = recluster(self.store, seeds)
        clusters = np.where(standing & (before == 0), 0, clusters)
        # Only now is it known which neuron most of a seed's cluster came from.
        taken = np.unique(before[standing])
        free = ~np.isin(clusters, taken)
        named = keep_ids(clusters * free, before, voxels, taken, self.new_id)
        after = np.where(free, named, clusters)
        placed = dict(zip(owner[claimed].tolist(), after[claimed].tolist(), strict=True))
        notes = [
            f"{seed.name} is neuron {placed[number]}."
            if number in placed
            else f"{seed.name} was not used: it follows no supervoxel of its own."
            for number, seed in enumerate(request.seeds, start=1)
        ]
        changed = np.count_nonzero((after != before) & (voxels > 0))
        outcome = " ".join([f"Clustered again; {changed:,} supervoxels changed neuron.", *notes])
        return Plan(after, self.table["confidence"], claimed | standing, outcome)


def keep_ids(
    groups: np.ndarray, before: np.ndarray, voxels: np.ndarray, taken: np.ndarray, new_id: int
) -> np.ndarray:
    """Rename non-zero `groups` after the neurons of `before`, greatest overlap first.

    A group whose main neurons' ids are `taken`, or given to others, gets an id from `new_id` up.
    """
    pairs, pair = np.unique([groups, before], axis=1, return_inverse=True)
    overlaps = np.bincount(pair.ravel(), voxels)
    names, used = {0: 0}, {0, *taken.tolist()}
    greatest: dict[int, float] = {}
    for row in np.argsort(-overlaps, kind="stable"):
        group, neuron = pairs[:, row].tolist()
        is_main = 2 * overlaps[row] >= greatest.setdefault(group, overlaps[row])
        if is_main and group not in names and neuron not in used:
            names[group] = neuron
            used.add(neuron)
    values, rows = np.unique(groups, return_inverse=True)
    fresh = itertools.count(new_id)
    return np.array([names[v] if v in names else next(fresh) for v in values.tolist()])[rows]


def _listed(neurons: list[int]) -> str:
    unique = list(dict.fromkeys(neurons))
    return f"neuron{'s' * (len(unique) > 1)} {', '.join(map(str, unique))}"
