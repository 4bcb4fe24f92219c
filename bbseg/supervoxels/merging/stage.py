"""Merging basins into supervoxels, in a task for each part of the stack."""

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.graph.merging import LearnedMerger
from bbseg.grid import Block
from bbseg.light.scale.stage import sizes_in
from bbseg.paper.merging import PaperMerger
from bbseg.store.layout import Store
from bbseg.store.parts import OTHERS
from bbseg.supervoxels.merging.division import divided
from bbseg.supervoxels.parts import boxes_in
from bbseg.supervoxels.stitching.stage import block_table, whole_basins
from bbseg.workers.runner import Runner

# This sets the memory of every later task on the graph. There are about three to a supervoxel.
PART_BASINS = 100_000
# A stack with more has at least two parts, to keep a laptop's cores busy.
SHARED_BASINS = 60_000
SAMPLE_BASINS = 100_000
COUNTED_BLOCKS = 64


def run(runner: Runner, store: Store, settings: Settings) -> None:
    work, grid = store.work("merge"), store.geometry.grid
    if not work.exists("boxes.npz"):
        counts = np.zeros(len(grid), np.int64)
        for first, found in runner.map("count", _count, range(0, len(grid), COUNTED_BLOCKS), store):
            counts[first : first + len(found)] = found
        most = min(PART_BASINS, max(int(0.75 * counts.sum()), SHARED_BASINS))
        boxes = np.array([*divided(counts.reshape(grid.counts), np.array(grid.block), most)])
        start, stop = np.minimum(boxes * grid.block, grid.shape).swapaxes(0, 1)
        store.tables.remove(OTHERS)
        work.write_table("boxes", {"start": start, "stop": stop})
    merger, table = runner.call(_learn, store, settings), work.read_table("boxes")
    parts = boxes_in(table)
    runner.map_blocks("merge", _merge, parts, work / "counts", store, merger)
    counts = np.array([(work / "counts").read_table(part.index)["count"] for part in parts])
    store.tables.write_table("parts", table | {"first": counts.cumsum() - counts, "count": counts})


def _count(first: int, store: Store) -> tuple[int, list[int]]:
    marks, stop = store.work("stitch") / "blocks", len(store.geometry.grid)
    blocks = range(first, min(first + COUNTED_BLOCKS, stop))
    return first, [len(marks.read_table(index, ["voxels"])["voxels"]) for index in blocks]


def _learn(store: Store, settings: Settings) -> LearnedMerger | PaperMerger:
    tables, count = [], 0
    for index in np.random.default_rng(0).permutation(len(store.geometry.grid)).tolist():
        tables.append(block_table(store, index))
        count += len(tables[-1]["voxels"])
        if count >= SAMPLE_BASINS:
            break
    sample = whole_basins(store, tables)[0].graph
    if settings.merging.rules == "paper" and len(sample.edges):
        return PaperMerger.learn(sample)
    length = sizes_in(store, settings).supervoxel_length
    return LearnedMerger.learn(sample, settings.merging.tolerance, length)


def _merge(part: Block, store: Store, merger: LearnedMerger | PaperMerger) -> Table:
    work = store.work("merge")
    blocks = [block.index for block in store.geometry.grid.covering(part.start, part.stop)]
    tables = [block_table(store, index) for index in blocks]
    counts = np.array([len(table["voxels"]) for table in tables])
    whole, nodes = whole_basins(store, tables)
    del tables
    graph, groups, seconds = merger(whole.graph)
    moves = {"groups": groups[nodes], "seconds": seconds[nodes], "counts": counts}
    (work / "moves").write_table(part.index, moves | {"blocks": np.array(blocks)})
    (work / "loose").write_table(part.index, {"loose": whole.regrouped(graph, groups).loose})
    store.parts.write("graph", part.index, graph.table())
    return {"count": np.array(len(graph))}
