"""Writing the labels, and the tables that describe them."""

import numpy as np

from bbseg.config import Painting, Settings
from bbseg.execution.runner import Runner
from bbseg.graph.colour.spread import Spread, unit
from bbseg.graph.supervoxels.regions import KEY_SHIFT
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import NEURONS, SECOND_OWNERS, SUPERVOXELS, Store
from bbseg.stages import extent, merge
from bbseg.stages.calibrate import used_channels
from bbseg.stages.foreground import read_foreground
from bbseg.stages.tissue import read_graph, read_setting
from bbseg.voxels.neighbours import cloud_of, painted
from bbseg.voxels.refinement import SWEEPS, refine, second_pieces


def run(runner: Runner, store: Store, settings: Settings) -> None:
    work, geometry, inner = store.work("paint"), store.geometry, extent.inside(store)
    spread = runner.call(_describe_supervoxels, inner)
    merge.hand_down(runner, inner, work / "rows")
    for path in (SUPERVOXELS, NEURONS, SECOND_OWNERS):
        store.ensure_array(path, geometry.shape, np.uint32, work)
    how = settings.painting
    runner.map_blocks("paint", _paint, geometry.grid, work / "blocks", inner, spread, how)
    runner.call(_write_tables, store)


def _describe_supervoxels(store: Store) -> Spread | None:
    clusters = store.tables.read_table("clusters")
    neuron = clusters["neuron"].astype(np.uint32)
    table = {
        "supervoxel": np.arange(1, len(neuron) + 1),
        "second": np.full(len(neuron), -1),
        "neuron": neuron,
        "colour": clusters["colour"].astype(np.float32),
    }
    merge.top(store, store.work("paint") / "rows").write_table(0, table)
    return read_setting(store).spread if len(neuron) else None


def _fragment_rows(store: Store, box: Block, keys: np.ndarray) -> Table:
    """What was handed down for the fragments with these sorted keys, which lie in `box`."""
    parts = []
    for block in store.geometry.grid.covering(box.start, box.stop):
        rows = keys[keys >> KEY_SHIFT == block.index] - (block.index << KEY_SHIFT) - 1
        table = (store.work("paint") / "rows/0").read_table(block.index)
        parts.append({name: column[rows] for name, column in table.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _paint(block: Block, store: Store, spread: Spread | None, how: Painting) -> Table:
    """`block` is of the whole stack, and `store` is inside its padding."""
    if not (part := extent.overlap(block, store)):
        return _boxes(np.empty(0, np.uint32), *np.empty((2, 0, 3), int), np.empty(0))
    context = part.grown(SWEEPS + 1 if how.refine else 0, store.geometry.shape)
    mask, voxel_keys, colours = read_foreground(store, context)
    keys, pieces = np.unique(voxel_keys, return_inverse=True)
    rows, pieces = _fragment_rows(store, context, keys), pieces.astype(np.int32)
    second = rows["second"][pieces].clip(0)
    if how.refine and spread and colours.shape[1] > 1:
        cloud, voxel = cloud_of(mask), spread.of_voxels()
        pieces = refine(
            cloud, pieces, rows["neuron"], voxel.features(rows["colour"]), voxel.features(colours)
        )
        shared = second_pieces(cloud, pieces, rows["neuron"], unit(rows["colour"]), colours)
        second = np.where(shared >= 0, rows["supervoxel"][shared], second)

    core, supervoxels = part.within(context), rows["supervoxel"][pieces]
    placed = part.shifted(store.corner)
    layers = {SECOND_OWNERS: second, NEURONS: rows["neuron"][pieces], SUPERVOXELS: supervoxels}
    for path, values in layers.items():
        labels = painted(mask, values.astype(np.uint32))[core]
        store.root.writable_array(path)[placed.region] = labels
    voxels = np.argwhere(mask[core]) + placed.start
    return _boxes(labels[mask[core]], voxels, voxels + 1, np.ones(len(voxels)))


def _boxes(ids: np.ndarray, start: np.ndarray, stop: np.ndarray, voxels: np.ndarray) -> Table:
    """For each id, the box around its boxes and the sum of its voxels."""
    order = np.argsort(ids, kind="stable")
    found, firsts = np.unique(ids[order], return_index=True)
    return {
        "supervoxel": found,
        "start": np.minimum.reduceat(start[order], firsts),
        "stop": np.maximum.reduceat(stop[order], firsts),
        "voxels": np.add.reduceat(voxels[order], firsts).astype(np.int64),
    }


def _write_tables(store: Store) -> None:
    marks, grid = store.work("paint") / "blocks", store.geometry.grid
    parts = [marks.read_table(block.index) for block in grid]
    ids, start, stop, voxels = (np.concatenate([part[name] for part in parts]) for name in parts[0])
    blocks = np.repeat(np.arange(len(grid)), [len(part["voxels"]) for part in parts])
    store.tables.write_table("blocks", {"supervoxel": ids, "block": blocks})

    clusters, boxes = store.tables.read_table("clusters"), _boxes(ids, start, stop, voxels)
    colour = np.zeros((len(clusters["neuron"]), store.geometry.channels), np.float32)
    colour[:, used_channels(store)] = read_graph(store).colours
    known = {
        "neuron": clusters["neuron"].astype(np.uint32),
        "confidence": clusters["confidence"].astype(np.float32),
        "share": clusters["share"].astype(np.float32),
        "colour": colour,
    }
    table = {name: np.insert(column, 0, 0, axis=0) for name, column in known.items()}
    for name in ("voxels", "start", "stop"):
        table[name] = np.zeros((len(table["neuron"]), *boxes[name].shape[1:]), np.int64)
        table[name][boxes["supervoxel"]] = boxes[name]
    store.tables.write_table("supervoxels", table)
