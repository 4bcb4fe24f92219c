"""Merging fragments in ever larger regions of the stack, each region a task, up to the whole.

Level 0 is the blocks. A region of the next level joins up to 2×2×2 regions of the one below.
"""

import numpy as np

from bbseg.config import Merging, Settings
from bbseg.execution.runner import Runner
from bbseg.graph.paper.merging import PaperMerger
from bbseg.graph.supervoxels.merging import LearnedMerger, second_owners
from bbseg.graph.supervoxels.regions import Part, joined
from bbseg.grid import Block, Grid
from bbseg.io.folder import Folder, Table
from bbseg.io.store import Store
from bbseg.stages.stitch import block_part

SAMPLE_FRAGMENTS = 100_000


def run(runner: Runner, store: Store, settings: Settings) -> None:
    merger = runner.call(_learn, store, settings.merging)
    grids = _levels(store)
    for level in range(1, len(grids)):
        runner.map_blocks("merge", _merge, grids[level], _marks(store, level), store, level, merger)
    runner.call(_keep_graph, store)


def hand_down(runner: Runner, store: Store, work: Folder) -> None:
    """Carry a table with a row per supervoxel down to a table per block, with a row per fragment.

    It is read from `top(store, work)` and ends in `work / "0"`. No task sees more than its part.
    It needs the columns `supervoxel` (the id) and `second` (a second owner's id, or -1).
    """
    grids = _levels(store)
    for level in range(len(grids) - 1, 0, -1):
        marks = work / f"handed-{level}"
        runner.map_blocks("distribute", _hand_down, grids[level], marks, store, level, work)


def top(store: Store, work: Folder) -> Folder:
    """Where `hand_down` looks for the table named 0."""
    return work / str(len(_levels(store)) - 1)


def _levels(store: Store) -> list[Grid]:
    grids = [store.geometry.grid]
    while len(grids) == 1 or len(grids[-1]) > 1:
        grids.append(Grid(grids[0].shape, tuple(2 * side for side in grids[-1].block)))
    return grids


def _marks(store: Store, level: int) -> Folder:
    return store.work("merge") / str(level)


def _children(store: Store, level: int, region: Block) -> list[int]:
    return [child.index for child in _levels(store)[level - 1].covering(region.start, region.stop)]


def _learn(store: Store, how: Merging) -> LearnedMerger | PaperMerger:
    parts, count = [], 0
    for index in np.random.default_rng(0).permutation(len(store.geometry.grid)).tolist():
        parts.append(block_part(store, index))
        count += len(parts[-1].graph)
        if count >= SAMPLE_FRAGMENTS:
            break
    sample = joined(parts).graph
    if how.rules == "paper" and len(sample.edges):
        return PaperMerger.learn(sample)
    return LearnedMerger.learn(sample, how)


def _merge(region: Block, store: Store, level: int, merger: LearnedMerger | PaperMerger) -> Table:
    below = _marks(store, level - 1)
    parts = [
        block_part(store, index) if level == 1 else Part.of(below.read_table(index))
        for index in _children(store, level, region)
    ]
    whole = joined(parts)
    graph, groups, seconds = merger(whole.graph)
    counts = np.array([len(part.graph) for part in parts])
    moves = {"groups": groups, "seconds": seconds, "counts": counts}
    return whole.regrouped(graph, groups).table() | moves


def _keep_graph(store: Store) -> None:
    whole = Part.of(_marks(store, len(_levels(store)) - 1).read_table(0))
    store.tables.write_table("graph", whole.graph.table())


def _hand_down(region: Block, store: Store, level: int, work: Folder) -> None:
    known = (work / str(level)).read_table(region.index)
    moves = _marks(store, level).read_table(region.index)
    table = {name: column[moves["groups"]] for name, column in known.items()}
    table["second"] = second_owners(
        moves["groups"], moves["seconds"], known["supervoxel"], known["second"]
    )
    stops = np.cumsum(moves["counts"])
    spans = zip(_children(store, level, region), stops - moves["counts"], stops, strict=True)
    for index, start, stop in spans:
        part = {name: column[start:stop] for name, column in table.items()}
        (work / str(level - 1)).write_table(index, part)
