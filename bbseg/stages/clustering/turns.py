"""Taking turns: the parts sum up their pieces, one task decides, and the parts follow it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.config import Clustering, Settings
from bbseg.execution.runner import Runner
from bbseg.graph.neurons.pieces import Pieces, node_tally, share_of_pieces, whole_pieces
from bbseg.graph.neurons.states import State, Turn
from bbseg.grid import Block
from bbseg.io.folder import Folder, Table
from bbseg.io.store import Store
from bbseg.stages.merge import part_boxes
from bbseg.stages.tissue import read_links, read_tissue


@dataclass(frozen=True)
class Step:
    """What a task needs to know of one turn."""

    store: Store
    settings: Settings
    number: int

    @property
    def how(self) -> Clustering:
        return self.settings.clustering

    @property
    def work(self) -> Folder:
        return self.store.work("cluster") / f"turn-{self.number}"

    @property
    def previous(self) -> Table:
        """What was decided in the turn before."""
        return Step(self.store, self.settings, self.number - 1).work.read_table("decided")

    def state(self, part: int) -> State:
        return State(**states(self.store, self.number).read_table(part))

    def pieces(self) -> tuple[np.ndarray, Pieces]:
        """The names and the pieces, after `Turns.sum_up`."""
        return whole_pieces(map((self.work / "sums").read_table, range(len(self.store.parts))))


def states(store: Store, number: int) -> Folder:
    """Each part's `State` at the start of a turn."""
    return store.work("cluster") / f"states-{number}"


class Turns:
    """The driver's side. A turn that was finished by an earlier run costs only a few listings."""

    def __init__(self, runner: Runner, store: Store, settings: Settings) -> None:
        self.runner, self.step = runner, Step(store, settings, 0)
        self._parts = part_boxes(store)

    def each_part(self, title: str, function: Callable[..., Table | None], marks: Folder) -> None:
        self.runner.map_blocks(title, function, self._parts, marks, self.step)

    def sum_up(self) -> None:
        self.each_part("sum", _sum_up, self.step.work / "sums")

    def decide(self, function: Callable[[Step], Table], name: str = "decided") -> None:
        """Have one task write this turn's table `name`."""
        if not self.step.work.exists(f"{name}.npz"):
            self.runner.call(_decide, function, self.step, name)

    def follow(self) -> None:
        """Carry out the `Turn` that was decided, and begin the next."""
        self.advance("follow", _follow)

    def advance(self, title: str, function: Callable[[Block, Step], Table]) -> None:
        """Begin the next turn, with the `State` that `function` gives for each part."""
        store, settings, number = self.step.store, self.step.settings, self.step.number
        self.each_part(title, function, states(store, number + 1))
        self.step = Step(store, settings, number + 1)

    def ask(self, function: Callable[[Step], Any]) -> Any:
        return self.runner.call(function, self.step)


def _decide(function: Callable[[Step], Table], step: Step, name: str) -> None:
    step.work.write_table(name, function(step))


def _sum_up(box: Block, step: Step) -> Table:
    parts, state = step.store.parts, step.state(box.index)
    tissue, links = read_tissue(step.store, step.how, box.index), read_links(step.store, box.index)
    nodes = links.pairs.ravel()
    ends = np.empty(len(nodes), np.int64)
    for part, at in parts.holding(nodes + 1).items():
        ends[at] = step.state(part).labels[nodes[at] - parts.firsts[part]]
    tally = node_tally(tissue) | state.tally(tissue.graph.voxels)
    return share_of_pieces(tally, state.labels, links, ends.reshape(-1, 2))


def _follow(box: Block, step: Step) -> Table:
    state, decided = step.state(box.index), step.work.read_table("decided")
    smaller, halves = np.zeros(len(state.labels), bool), step.work / f"halves/{box.index}"
    for table in halves.tables():
        smaller[table["rows"]] = True
    return state.after(Turn(*(decided[name] for name in Turn._fields)), smaller)._asdict()
