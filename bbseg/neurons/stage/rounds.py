"""Rounds: the parts sum up their pieces, each region's task decides, and the parts follow.

A piece is named after one of its supervoxels, by its id less 1, so parts need not agree on names.
A part's *state* gives each supervoxel's `piece`, or -1; that piece's `level` among the regions; and
its `sureness`: the least odds of the joins and seams behind it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bbseg.config import Settings
from bbseg.fibres.network import Judge
from bbseg.fibres.statistics import Statistics
from bbseg.files.folder import Folder, Table
from bbseg.grid import Block
from bbseg.kernels.columns import chosen, rows_of, stacked
from bbseg.kernels.groups import best_rows
from bbseg.light.scale.stage import sizes_in
from bbseg.neurons.pieces import Pieces, link_sums, share_of_pieces, whole_pieces
from bbseg.neurons.quality import doubts
from bbseg.neurons.stage.regions import Regions
from bbseg.store.layout import Store
from bbseg.supervoxels.parts import part_boxes
from bbseg.workers.runner import Runner


@dataclass(frozen=True)
class Round:
    """What a task needs to know."""

    store: Store
    settings: Settings
    judge: Judge
    regions: Regions
    number: int = 0
    level: int = 0

    @property
    def work(self) -> Folder:
        return self.store.work("cluster") / f"round-{self.number}"

    def tables(self, name: str) -> Folder:
        """Has one for each region of this level."""
        return self.work / f"{name}-{self.level}"

    def at_each_level(self) -> Iterator["Round"]:
        return (replace(self, level=level) for level in self.regions.levels)

    def decided(self, name: str, part: int) -> list[Table]:
        """The tables `name` of the regions that hold `part`."""
        return [
            round_.tables(name).read_table(self.regions.holding(part, round_.level))
            for round_ in self.at_each_level()
        ]

    def all_decided(self, name: str) -> Iterator[Table]:
        return (table for round_ in self.at_each_level() for table in round_.tables(name).tables())

    @property
    def states(self) -> Folder:
        """Each part's at the start of this round."""
        return self.work / "states"

    @property
    def described(self) -> Folder:
        """Each part's table of supervoxels."""
        return self.store.work("cluster") / "described"

    @property
    def links(self) -> Folder:
        """Each part's. Every round reads them, which from the compressed ones would be slow."""
        return self.store.work("cluster") / "links"

    def stats(self) -> Statistics:
        table = self.store.tables.read_table("facts")
        return Statistics.of(table, self.settings.clustering, sizes_in(self.store, self.settings))

    def pieces(self, region: Block) -> tuple[np.ndarray, Pieces]:
        """Their names, and the region's pieces of this level or higher.

        Their column `most_beyond` says by how much it is higher.
        """
        return whole_pieces((self.tables("sums") / str(region.index)).tables())


Decision = Callable[[Block, Round], Table]


class Rounds:
    """The driver's side. A round that was finished by an earlier run costs only a few listings."""

    def __init__(self, runner: Runner, store: Store, settings: Settings, judge: Judge) -> None:
        counts, boxes = store.tables.read_table("parts")["count"], part_boxes(store)
        # The fullest first, so that no worker is left with a long task at the end.
        self.runner, self.parts = runner, [boxes[k] for k in np.argsort(-counts, kind="stable")]
        undivided = settings.clustering.affinity == "paper"  # its cut is of the whole stack
        self.now = Round(store, settings, judge, Regions.of(len(self.parts), undivided))

    def unite(self) -> None:
        """Go on with one region. Its task sees only a row for each neuron, once they are made."""
        self.now = replace(self.now, regions=Regions.of(len(self.parts), undivided=True))

    def each_part(self, title: str, function: Callable[..., Table | None], marks: Folder) -> None:
        self.runner.map_blocks(title, function, self.parts, marks, self.now)

    def decide(self, function: Decision, name: str) -> None:
        """Have the regions of every level write their table `name`."""
        for round_ in self.now.at_each_level():
            self._decide(function, name, round_)

    def take(self, function: Decision) -> None:
        """A round for each level, in which `function` gives what `joins` does."""
        for level in self.now.regions.levels:
            self.now = replace(self.now, level=level)
            self._decide(function, "joins", self.now)
            self.follow(_follow)

    def follow(self, function: Decision) -> None:
        """Begin the next round, with the state that `function` gives for each part."""
        following = replace(self.now, number=self.now.number + 1, level=0)
        self.each_part("follow", function, following.states)
        self.now = following

    def _decide(self, function: Decision, name: str, round_: Round) -> None:
        self.runner.map_blocks("sum", _sum_up, self.parts, round_.tables("summed"), round_)
        self.runner.map_blocks(
            name, function, round_.regions.at(round_.level), round_.tables(name), round_
        )


def joins(names: np.ndarray, pieces: Pieces, groups: np.ndarray, sureness: np.ndarray) -> Table:
    """What parts follow: each of the `pieces` joins the others of its group, or is dropped (-1).

    One that goes on beyond the region keeps its name, since other regions know it by that.
    """
    beyond = pieces.table["most_beyond"].astype(np.int8)
    heads = best_rows(groups + 1, pieces.voxels * (beyond > 0))
    heads = heads[np.unique(groups, return_inverse=True)[1]]
    heads = np.where(beyond > 0, np.arange(len(names)), heads)
    target = np.where(groups < 0, -1, names[heads])
    return {"name": names, "target": target, "beyond": beyond[heads], "sureness": sureness}


def by_name(tables: list[Table], names: np.ndarray, missing: int) -> Table:
    """For each of `names`, its row among the `tables`, or the value `missing` in every column."""
    table = stacked(tables)
    order = np.argsort(table["name"])
    rows = rows_of(table.pop("name")[order], names)
    return {name: np.append(column[order], missing)[rows] for name, column in table.items()}


def _sum_up(box: Block, round_: Round) -> None:
    def seen(state: Table) -> np.ndarray:
        return np.where(state["level"] >= round_.level, state["piece"], -1)

    parts, state = round_.store.parts, round_.states.read_table(box.index)
    region, first = round_.regions.holding(box.index, round_.level), parts.firsts[box.index]
    # Ever fewer parts have a piece of a higher level. A region's first gives it its columns.
    if not (own := seen(state) >= 0).any() and box.index % round_.regions.spans[round_.level]:
        return
    table, links = round_.described.read_table(box.index), round_.links.read_table(box.index)
    links = chosen(links, own[links["pairs"][:, 0] - first])
    nodes, ends = links["pairs"].ravel(), np.empty(links["pairs"].size, np.int64)
    for part, at in parts.holding(nodes + 1).items():
        ends[at] = seen(round_.states.read_table(part))[nodes[at] - parts.firsts[part]]
    table, state = chosen(table, own), chosen(state, own)
    table |= doubts(table["voxels"], state["sureness"])
    table["most_beyond"] = state["level"].clip(max=round_.regions.levels[-1]) - round_.level
    share = share_of_pieces(table, state["piece"], link_sums(links), ends.reshape(-1, 2))
    (round_.tables("sums") / str(region)).write_table(box.index, share)


def _follow(box: Block, round_: Round) -> Table:
    state = round_.states.read_table(box.index)
    found = round_.tables("joins").read_table(round_.regions.holding(box.index, round_.level))
    rows = rows_of(found["name"], state["piece"])
    moved, rows = rows >= 0, rows[rows >= 0]
    state["piece"][moved] = found["target"][rows]
    state["level"][moved] = round_.level + found["beyond"][rows]
    state["sureness"][moved] = np.minimum(state["sureness"][moved], found["sureness"][rows])
    return state
