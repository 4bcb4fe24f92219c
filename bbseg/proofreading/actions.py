"""What each edit does to the supervoxels that it concerns. Nothing here writes."""

import itertools
from dataclasses import dataclass

import numpy as np

from bbseg.errors import BbsegError
from bbseg.fibres.network import Judge
from bbseg.files.folder import Table
from bbseg.kernels.columns import chosen, rows_of
from bbseg.kernels.groups import sums
from bbseg.neurons.cutting import best_cuts, seams_of
from bbseg.proofreading import answers, seeds
from bbseg.proofreading.places import claims, supervoxel_at
from bbseg.proofreading.request import Request
from bbseg.proofreading.stored_graph import Finished
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import Supervoxels


@dataclass(frozen=True)
class Plan:
    rows: Table  # as they are
    neuron: np.ndarray  # their new columns
    confidence: np.ndarray
    outcome: str
    subjects: tuple[int, ...] = ()  # the supervoxels of an answer, or the neurons of a mark

    @property
    def moved(self) -> np.ndarray:
        return np.asarray(self.neuron != self.rows["neuron"])


@dataclass(frozen=True)
class Planner:
    store: Store
    table: Supervoxels
    graph: Finished
    answered: np.ndarray  # (n, 3) earlier answers, oldest first: two supervoxels, and 1 for "same"
    new_id: int  # never used before, so that old notes and exports cannot mislead

    def plan(self, request: Request) -> Plan:
        return getattr(self, f"_{request.action}")(request)

    def _assign(self, neurons: list[int], target: int, outcome: str) -> Plan:
        rows = self.table.of_neurons(np.array(neurons, int))
        return Plan(rows, np.full(len(rows["id"]), target), rows["confidence"], outcome)

    def _note(self, outcome: str, subjects: list[int]) -> Plan:
        rows = self.table.rows(np.empty(0, int))
        return Plan(rows, rows["neuron"], rows["confidence"], outcome, tuple(subjects))

    def _merge(self, request: Request) -> Plan:
        target = request.neurons[0]
        outcome = f"Merged {_listed(request.neurons)} into neuron {target}."
        return self._assign(request.neurons, target, outcome)

    def _remove(self, request: Request) -> Plan:
        return self._assign(request.neurons, 0, f"Removed {_listed(request.neurons)}.")

    def _keep(self, request: Request) -> Plan:
        return self._note(f"The new labels already agree, in {_listed(request.neurons)}.", [])

    def _check(self, request: Request) -> Plan:
        return self._note(f"Marked {_listed(request.neurons)} as checked.", request.neurons)

    def _uncheck(self, request: Request) -> Plan:
        return self._note(f"Marked {_listed(request.neurons)} as not checked.", request.neurons)

    def _move(self, request: Request) -> Plan:
        moved = supervoxel_at(self.store, request.seeds[0])
        row, (target,) = self.table.rows(np.array([moved])), request.neurons or [self.new_id]
        source, goal = (f"neuron {n}" if n else "no neuron" for n in (row["neuron"][0], target))
        outcome = f"Moved supervoxel {moved} ({row['voxels'][0]:,} voxels) from {source} to {goal}."
        return Plan(row, np.array([target]), np.ones(1), outcome)

    def _split(self, request: Request) -> Plan:
        (neuron,) = request.neurons
        rows = self.table.of_neurons(np.array([neuron]))
        if np.count_nonzero(rows["voxels"]) < 2:
            raise BbsegError(
                f"Neuron {neuron} is a single supervoxel, which edits cannot divide. "
                "Segment again with other settings to cut it."
            )
        rows = chosen(rows, rows["voxels"] > 0)
        moved = self._smaller_side(rows, request)
        after = np.where(moved, self.new_id, neuron)
        return Plan(rows, after, rows["confidence"], _regrouping(rows, after))

    def _smaller_side(self, rows: Table, request: Request) -> np.ndarray:
        if not request.seeds:
            single, one = self.graph.among(rows["id"]), np.zeros(len(rows["id"]), int)
            return best_cuts(single, one, seams_of(single, one), self.graph.stats, Judge()).smaller
        ids, owners = claims(self.store, request.seeds)
        marks = np.append(owners, 0)[rows_of(ids, rows["id"])]
        if len(request.seeds) != 2 or not np.isin((1, 2), marks).all():
            raise BbsegError(
                "A split takes exactly two seeds, on different supervoxels of neuron "
                f"{request.neurons[0]}."
            )
        sides = seeds.spread_seeds(self.graph.among(rows["id"]), np.arange(len(marks)), marks)
        return np.asarray(sides == 1 + sums(sides, rows["voxels"], 3)[1:].argmin())

    def _seeds(self, request: Request) -> Plan:
        ids, owners = claims(self.store, request.seeds)
        members = self.table.of_neurons(self.table.neurons_at(ids))["id"]
        rows = self.table.rows(np.union1d(ids, members))
        marks, before = np.append(owners, 0)[rows_of(ids, rows["id"])], rows["neuron"].astype(int)
        groups = seeds.constrain(self.graph.among(rows["id"]), before, marks)
        after = keep_ids(groups, before, rows["voxels"], self.new_id)
        placed = dict(zip(owners.tolist(), after[marks > 0].tolist(), strict=True))
        notes = [
            f"{seed.name} is neuron {placed[number]}."
            if number in placed
            else f"{seed.name} was not used: it follows no supervoxel of its own."
            for number, seed in enumerate(request.seeds, start=1)
        ]
        changed = np.count_nonzero((after != before) & (rows["voxels"] > 0))
        outcome = " ".join([f"Clustered again; {changed:,} supervoxels changed neuron.", *notes])
        return Plan(rows, after, rows["confidence"], outcome)

    def _same(self, request: Request) -> Plan:
        return self._answer(request, same=True)

    def _apart(self, request: Request) -> Plan:
        return self._answer(request, same=False)

    def _answer(self, request: Request, same: bool) -> Plan:
        ends = [supervoxel_at(self.store, seed) for seed in request.seeds]
        if ends[0] == ends[1] and not same:
            raise BbsegError(
                "Both points lie in one supervoxel, which edits cannot divide. "
                "Choose points that are further apart."
            )
        neurons = self.table.neurons_at(np.array(ends))
        if answers.hold(neurons[None], np.array([same]))[0]:
            return self._note("The labels already agree with that.", ends)
        loose = [self._loose_piece(end) for end, n in zip(ends, neurons, strict=True) if not n]
        rows = self.table.rows(
            np.unique(np.concatenate([self.table.of_neurons(neurons)["id"], *loose]))
        )
        before, earlier = rows["neuron"].astype(int), rows_of(rows["id"], self.answered[:, :2])
        # An answer that a later edit has overruled no longer binds.
        binding = (earlier >= 0).all(axis=1) & answers.hold(before[earlier], self.answered[:, 2])
        pairs = np.vstack([earlier[binding], rows_of(rows["id"], np.array(ends))])
        together, apart = answers.consistent(pairs, np.append(self.answered[binding, 2], same))
        groups = np.zeros(len(before), int)
        if len(apart):
            groups = answers.parted(self.graph.among(rows["id"]), together, apart, self.graph.stats)
        after = keep_ids(groups + 1, before, rows["voxels"], self.new_id)
        outcome = _regrouping(rows, after)
        return Plan(rows, after, np.where(before, rows["confidence"], 1), outcome, tuple(ends))

    def _loose_piece(self, supervoxel: int) -> np.ndarray:
        """The unlabelled supervoxels that go with this one."""
        (part,) = self.table.parts.holding(np.array([supervoxel]))
        table, pieces = self.table.read(part), self.graph.loose_pieces(part)
        own = pieces[supervoxel - table["id"][0]]
        return np.asarray(table["id"][(pieces == own) & (table["neuron"] == 0)])


def keep_ids(groups: np.ndarray, before: np.ndarray, voxels: np.ndarray, new_id: int) -> np.ndarray:
    """Rename non-zero `groups` after the neurons of `before`, greatest overlap first.

    A group whose main neurons' ids are given to others gets an id from `new_id` up.
    """
    pairs, pair = np.unique([groups, before], axis=1, return_inverse=True)
    overlaps = np.bincount(pair.ravel(), voxels * (before > 0))
    names, used = {0: 0}, {0}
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


def _regrouping(rows: Table, after: np.ndarray) -> str:
    before, voxels, sentences = rows["neuron"].astype(int), rows["voxels"], []
    for old, new in np.unique(np.column_stack([before, after])[before != after], axis=0).tolist():
        amount = f"{voxels[(before == old) & (after == new)].sum():,} voxels"
        if not old:
            sentences.append(f"Gave {amount} that had no label to neuron {new}.")
        elif (after[before == old] == new).all():
            sentences.append(f"Merged neuron {old} into neuron {new}.")
        elif new in before:
            sentences.append(f"Moved {amount} from neuron {old} to neuron {new}.")
        else:
            sentences.append(f"Split neuron {new} ({amount}) off neuron {old}.")
    return " ".join(sentences)


def _listed(neurons: list[int]) -> str:
    unique = list(dict.fromkeys(neurons))
    return f"neuron{'s' * (len(unique) > 1)} {', '.join(map(str, unique))}"
