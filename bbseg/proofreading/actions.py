"""What each edit does to the supervoxels that it concerns. Nothing here writes."""

from dataclasses import dataclass

import numpy as np

from bbseg.errors import BbsegError
from bbseg.fibres.network import Judge
from bbseg.files.folder import Table
from bbseg.kernels.columns import chosen, rows_of
from bbseg.kernels.groups import sums
from bbseg.neurons.cutting import best_cuts, seams_of
from bbseg.proofreading import answers, branches, drawing, seeds
from bbseg.proofreading.places import claims, loose_piece, supervoxel_at
from bbseg.proofreading.plans import Plan, keep_ids, regrouping
from bbseg.proofreading.request import DRAWINGS, Request
from bbseg.proofreading.stored_graph import Finished
from bbseg.store.edit_log import Log
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.workers.runner import Runner


@dataclass(frozen=True)
class Planner:
    store: Store
    table: Supervoxels
    graph: Finished
    log: Log
    runner: Runner

    @property
    def new_id(self) -> int:
        """Never used before, so that old notes and exports cannot mislead."""
        used = (max(each.changed, default=0) for each in self.log.applied)
        return max([self.table.highest_neuron, *used]) + 1

    def plan(self, request: Request) -> Plan:
        if request.action in DRAWINGS:
            return drawing.Pen(self.store, self.table, self.log, self.runner).plan(request)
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
        return Plan(rows, after, rows["confidence"], regrouping(rows, after))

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

    def _unsure(self, request: Request) -> Plan:
        ends = [supervoxel_at(self.store, seed) for seed in request.seeds]
        return self._note("That place will not be asked about again.", ends)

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
        loose = [loose_piece(self.table, e) for e, n in zip(ends, neurons, strict=True) if not n]
        rows = self.table.rows(
            np.unique(np.concatenate([self.table.of_neurons(neurons)["id"], *loose]))
        )
        before, answered = rows["neuron"].astype(int), self.log.answers()
        earlier = rows_of(rows["id"], answered[:, :2])
        # An answer that a later edit has overruled no longer binds.
        binding = (earlier >= 0).all(axis=1) & answers.hold(before[earlier], answered[:, 2])
        pairs = np.vstack([earlier[binding], rows_of(rows["id"], np.array(ends))])
        together, apart = answers.consistent(pairs, np.append(answered[binding, 2], same))
        groups = np.zeros(len(before), int)
        if len(apart):
            branch = (
                None
                if same
                else branches.between(self.runner, self.store, rows, request, np.array(ends))
            )
            single = self.graph.among(rows["id"])
            groups = answers.parted(single, together, apart, self.graph.stats, branch)
        after = keep_ids(groups + 1, before, rows["voxels"], self.new_id)
        outcome = regrouping(rows, after)
        return Plan(rows, after, np.where(before, rows["confidence"], 1), outcome, tuple(ends))


def _listed(neurons: list[int]) -> str:
    unique = list(dict.fromkeys(neurons))
    return f"neuron{'s' * (len(unique) > 1)} {', '.join(map(str, unique))}"
