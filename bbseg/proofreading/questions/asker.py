"""Choosing the questions: likely breaks, likely wrong joins and unlabelled pieces."""

import heapq
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bbseg.files.folder import Table
from bbseg.graph.edges import adjacency
from bbseg.kernels.columns import chosen, rows_of
from bbseg.kernels.groups import sums
from bbseg.proofreading import answers, doubts
from bbseg.proofreading.questions.breaks import PieceGraph
from bbseg.proofreading.questions.question import Question
from bbseg.proofreading.stored_graph import Finished
from bbseg.store.edit_log import Log
from bbseg.store.frame import first_voxel
from bbseg.store.layout import Store
from bbseg.store.masks import points_in
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.workers.runner import Runner

# Seams are sought in the least sure neurons, up to so many supervoxels.
TRIED_SUPERVOXELS = 40_000
# A question that is expected to gain less of a neuron's F1 is not worth a user's time.
LEAST_GAIN = 5e-4
# A label is the more worth mending the purer it is between these, as bundles are not.
PURITIES = 0.6, 0.9
HOPEFUL = 0.2  # a confidence
# Where supervoxels touch so many others on average, no one can tell the fibres apart. Such
# places come last, unless there are very many, as all are in a thick dendrite.
PACKED, PASSED_OVER = 7.0, 12
# Where a user cannot tell, nothing is asked within so many voxel sides.
UNCLEAR_REACH = 30.0


class Doubt(NamedTuple):
    gain: float
    chance: float
    among: np.ndarray  # the supervoxels that the nodes stand for
    nodes: Callable[[], doubts.Witnesses]


def _loss(doubt: Doubt) -> float:
    return -doubt.gain


def _worth(summary: Table, neuron: int | None) -> Table:
    """The rows that are worth mending, with that `worth` from 0 to 1."""
    if neuron:
        return chosen(summary, summary["neuron"] == neuron) | {"worth": np.ones(1)}
    order = np.argsort(summary["voxels"])
    sure = summary["confidence"][order].cumsum()
    usual = summary["voxels"][order[np.searchsorted(sure, sure[-1] / 2)]]
    pure = np.interp(summary["pure"] / summary["voxels"], PURITIES, (0, 1))
    whole = summary["share"].clip(max=1) * (summary["voxels"] / usual).clip(max=1)
    # Half of a neuron has a low confidence, but debris and scattered specks have next to none.
    hopeful = (summary["confidence"] / HOPEFUL).clip(max=1) * (summary["kind"] != "cell body")
    return chosen(summary | {"worth": (worth := pure * hopeful * np.sqrt(whole))}, worth > 0)


class Asker:
    """Remembers its work on each neuron and part, so that after an edit it redoes only theirs."""

    def __init__(self, store: Store) -> None:
        self.store, self.graph = store, Finished(store)
        self.pieces = PieceGraph(self.graph)
        self._seams: dict[tuple[int, ...], list[Doubt]] = {}

    def prepare(self, runner: Runner) -> None:
        """Do on the workers what `questions` would do part by part."""
        if len((table := self.store.supervoxels()).checked_ids()):
            self.pieces.refresh(runner, table)

    def questions(self, most: int, neuron: int | None = None) -> list[Question]:
        """The most useful first: for the whole result, or for one `neuron`."""
        table, log = self.store.supervoxels(), Log.read(self.store.root)
        if not len(table.checked_ids(None if neuron is None else [neuron])):
            return []
        self.pieces.refresh(Runner(), table)
        answered, worth = log.answers(), _worth(table.summary(), neuron)
        asked = {frozenset(pair) for pair in answered[:, :2].tolist()}
        answered = answered[answers.hold(table.neurons_at(answered[:, :2]), answered[:, 2])]
        together, apart = (answered[answered[:, 2] == same, :2] for same in (1, 0))
        unsure = np.array([e.subjects for e in log.applied if e.action == "unsure"], int)
        unsure = unsure.reshape(-1, 2)
        unclear = self.graph.among(np.unique(unsure)).rods.centre if len(unsure) else None
        first, second = table.neurons_at(unsure).T
        open_ = ~np.isin(worth["neuron"], first[first == second]) | bool(neuron)
        seams = sorted(self._all_seams(table, together, chosen(worth, open_)), key=_loss)
        breaks = self._breaks(table, np.vstack([apart, unsure]), worth)
        clear, packed = list[tuple[list[int], float]](), list[tuple[list[int], float]]()
        for doubt in heapq.merge(breaks, seams, key=_loss):
            if len(clear) == most or len(packed) > most + PASSED_OVER or doubt.gain < LEAST_GAIN:
                break
            ids = doubt.among[[*doubt.nodes()]].tolist()
            if frozenset(ids[:2]) not in asked and not self._is_near(ids, unclear):
                asked.add(frozenset(ids[:2]))
                (packed if not neuron and self._is_packed(ids) else clear).append(
                    (ids, doubt.chance)
                )
        return [self._question(table, *each) for each in [*clear, *packed][:most]]

    def _is_packed(self, ids: list[int]) -> bool:
        parts, touching = self.store.parts, 0
        for part, at in parts.holding(np.array(ids)).items():
            rows = np.array(ids)[at] - 1 - parts.firsts[part]
            touching += int((self.graph.graph(part).edges[..., None] == rows).sum())
        return touching > PACKED * len(ids)

    def _is_near(self, ids: list[int], places: np.ndarray | None) -> bool:
        if places is None:
            return False
        centres = self.graph.among(np.unique(ids[2:])).rods.centre
        return bool(np.linalg.norm(centres[:, None] - places, axis=2).min() < UNCLEAR_REACH)

    def _breaks(self, table: Supervoxels, apart: np.ndarray, worth: Table) -> Iterator[Doubt]:
        names, pieces = self.pieces.pieces()
        values = np.append(worth["worth"], 0)[rows_of(worth["neuron"], names)]
        pairs, chance, gain = doubts.likely_breaks(pieces, self.graph.stats, values)
        settled = {frozenset(pair) for pair in self.pieces.names_at(table, apart).tolist()}
        for row in np.argsort(-gain, kind="stable")[: np.count_nonzero(gain >= LEAST_GAIN)]:
            if frozenset(pair := names[pairs[row]].tolist()) in settled:
                continue
            sides = [each["id"][each["voxels"] > 0] for each in self.pieces.members(table, pair)]
            if min(map(len, sides)):
                ids = np.union1d(*sides)
                among, exposed = self.graph.among(ids), self._exposed(table, ids)
                one, other = (rows_of(ids, side) for side in sides)
                nodes = partial(doubts.witnesses, among, exposed, one, other)
                yield Doubt(gain[row], chance[row], ids, nodes)

    def _all_seams(self, table: Supervoxels, together: np.ndarray, summary: Table) -> list[Doubt]:
        vouched = table.neurons_at(together[:, 0])
        order = np.argsort(summary["confidence"], kind="stable")
        order = order[summary["supervoxels"][order] <= TRIED_SUPERVOXELS]
        order = order[summary["supervoxels"][order].cumsum() <= TRIED_SUPERVOXELS]
        columns = (summary[name][order].tolist() for name in ("neuron", "voxels", "supervoxels"))
        keys = {
            row[0]: (*row, *together[vouched == row[0]].ravel().tolist())
            for row in zip(*columns, strict=True)
        }
        self._seams = {k: s for k, s in self._seams.items() if keys.get(k[0], k) == k}
        if new := [neuron for neuron, key in keys.items() if key not in self._seams]:
            found: dict[int, list[Doubt]] = {neuron: [] for neuron in new}
            rows = table.of_neurons(np.array(new))
            ids, (names, labels) = rows["id"], np.unique(rows["neuron"], return_inverse=True)
            single, known = self.graph.among(ids), rows_of(ids, together)
            known, exposed = known[(known >= 0).all(axis=1)], self._exposed(table, ids)
            for piece, seam in doubts.likely_seams(
                single, labels, known, exposed, self.graph.stats
            ):
                doubt = Doubt(seam.gain, seam.chance, ids, seam.nodes)
                found[int(names[piece])].append(doubt)
            self._seams |= {keys[neuron]: seams for neuron, seams in found.items()}
        worth = dict(zip(summary["neuron"].tolist(), summary["worth"].tolist(), strict=True))
        return [
            doubt._replace(gain=doubt.gain * worth[neuron])
            for neuron, key in keys.items()
            for doubt in self._seams[key]
        ]

    def _exposed(self, table: Supervoxels, ids: np.ndarray) -> np.ndarray:
        """Each supervoxel's contact with other neurons in its part; infinite if it is empty."""
        exposed = np.empty(len(ids))
        for part, at in table.parts.holding(ids).items():
            rows, graph = table.read(part), self.graph.graph(part)
            wanted, neuron = ids[at] - rows["id"][0], rows["neuron"]
            contact = adjacency(graph.edges, len(graph), graph.contact)[wanted].tocoo()
            foreign = (neuron[contact.col] != neuron[wanted[contact.row]]) & (
                neuron[contact.col] > 0
            )
            total = sums(contact.row, contact.data * foreign, len(wanted))
            exposed[at] = np.where(rows["voxels"][wanted], total, np.inf)
        return exposed

    def _question(self, table: Supervoxels, ids: list[int], chance: float) -> Question:
        # Point a is on the larger side.
        rows = [table.rows(np.array([ids[k]])) for k in (1, 0, 3, 2)]
        corner = first_voxel(self.store)
        a, b, *ends = (tuple((points_in(self.store, row, 1)[0] + corner).tolist()) for row in rows)
        first, second = (int(row["neuron"][0]) for row in rows[:2])
        return Question(a, b, (first, second), float(chance), (ends[0], ends[1]))
