"""Taking turns: the parts sum up their pieces, one task decides, and the parts follow it.

A piece is named after one of its supervoxels, by its id less 1, so parts need not agree on names.
A part's *state* gives each supervoxel's `piece`, or -1, and its `sureness`: the least odds of the
joins and seams behind it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.graph.neurons.facts import Facts
from bbseg.graph.neurons.network import Judge
from bbseg.graph.neurons.pieces import Pieces, link_sums, share_of_pieces, whole_pieces
from bbseg.graph.neurons.quality import doubts
from bbseg.grid import Block
from bbseg.io.folder import Folder, Table
from bbseg.io.store import Store
from bbseg.kernels.columns import rows_of
from bbseg.stages.parts import part_boxes
from bbseg.stages.scale import sizes_in


@dataclass(frozen=True)
class Turn:
    """What a task needs to know."""

    store: Store
    settings: Settings
    judge: Judge
    number: int

    @property
    def work(self) -> Folder:
        return self.store.work("cluster") / f"turn-{self.number}"

    @property
    def states(self) -> Folder:
        """Each part's at the start of this turn."""
        return self.work / "states"

    @property
    def described(self) -> Folder:
        """Each part's table of supervoxels."""
        return self.store.work("cluster") / "described"

    def facts(self) -> Facts:
        table = self.store.tables.read_table("facts")
        return Facts.of(table, self.settings.clustering, sizes_in(self.store, self.settings))

    def pieces(self) -> tuple[np.ndarray, Pieces]:
        """Their names, and the pieces of the whole stack."""
        return whole_pieces((self.work / "sums").tables())


class Turns:
    """The driver's side. A turn that was finished by an earlier run costs only a few listings."""

    def __init__(self, runner: Runner, first: Turn) -> None:
        self.runner, self.now, self.parts = runner, first, part_boxes(first.store)

    def each_part(self, title: str, function: Callable[..., Table | None], marks: Folder) -> None:
        self.runner.map_blocks(title, function, self.parts, marks, self.now)

    def decide(self, function: Callable[[Turn], Table], name: str) -> None:
        """Have one task write this turn's table `name`, with all pieces in view."""
        self.each_part("sum", _sum_up, self.now.work / "sums")
        if not self.now.work.exists(f"{name}.npz"):
            self.runner.call(_decide, function, self.now, name)

    def take(self, function: Callable[[Turn], Table]) -> None:
        """A whole turn, in which `function` gives each piece's `name`, `target` and `sureness`."""
        self.decide(function, "joins")
        self.follow(_follow)

    def follow(self, function: Callable[[Block, Turn], Table]) -> None:
        """Begin the next turn, with the state that `function` gives for each part."""
        following = replace(self.now, number=self.now.number + 1)
        self.each_part("follow", function, following.states)
        self.now = following


def _decide(function: Callable[[Turn], Table], turn: Turn, name: str) -> None:
    turn.work.write_table(name, function(turn))


def _sum_up(box: Block, turn: Turn) -> Table:
    parts, state = turn.store.parts, turn.states.read_table(box.index)
    table, links = turn.described.read_table(box.index), parts.read("links", box.index)
    nodes, ends = links["pairs"].ravel(), np.empty(links["pairs"].size, np.int64)
    for part, at in parts.holding(nodes + 1).items():
        ends[at] = turn.states.read_table(part)["piece"][nodes[at] - parts.firsts[part]]
    table |= doubts(table["voxels"], state["sureness"])
    return share_of_pieces(table, state["piece"], link_sums(links), ends.reshape(-1, 2))


def _follow(box: Block, turn: Turn) -> Table:
    state, joins = turn.states.read_table(box.index), turn.work.read_table("joins")
    rows = rows_of(joins["name"], state["piece"])
    sureness = np.minimum(state["sureness"], np.append(joins["sureness"], np.inf)[rows])
    return {"piece": np.append(joins["target"], -1)[rows], "sureness": sureness}
