"""Writing the labels, and the tables that describe them."""

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.graph.colour.spread import Spread, unit
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.kernels.binning import spread_out
from bbseg.kernels.columns import chosen, stacked
from bbseg.kernels.neighbours import cloud_at
from bbseg.kernels.vectors import lengths, within
from bbseg.light import extent, projections
from bbseg.light.calibration.stage import used_channels
from bbseg.light.scale import stage as scale
from bbseg.store.frame import displacements
from bbseg.store.layout import NEURONS, SECOND_OWNERS, SUPERVOXELS, Store
from bbseg.supervoxels.foreground import WIDEST_HALO, read_foreground
from bbseg.supervoxels.painting import footprints, unlabelled
from bbseg.supervoxels.painting.boxes import bounding, voxel_boxes
from bbseg.supervoxels.painting.refinement import SWEEPS, refine, second_basins
from bbseg.supervoxels.parts import by_block, part_boxes
from bbseg.supervoxels.stitching.seams import KEY_SHIFT
from bbseg.workers.runner import Runner


def run(runner: Runner, store: Store, settings: Settings) -> None:
    work, geometry, inner = store.work("paint"), store.geometry, scale.working(store)
    parts, spread = part_boxes(store), None
    if settings.painting.refine and store.tables.read_table("parts")["count"].any():
        spread = Spread(*store.tables.read_table("facts")["spread"].tolist())
    runner.map_blocks("distribute", _hand_down, parts, work / "handed", store)
    colouring = runner.call(_colouring, store)
    for path in (SUPERVOXELS, NEURONS, SECOND_OWNERS):
        store.ensure_array(path, geometry.shape, np.uint32, work)
    runner.map_blocks(
        "paint", _paint, geometry.grid, work / "blocks", store, inner, spread, colouring
    )
    runner.map_blocks("tables", _write_tables, parts, work / "entries", store, inner)
    runner.call(_write_index, store)


def _supervoxels(store: Store, part: int) -> Table:
    """Each supervoxel's `voxels`, its share of a `soma`, and its mean `colour` in all channels."""
    graph = Graph.of(store.parts.read("graph", part))
    colour = np.zeros((len(graph), store.geometry.channels), np.float32)
    colour[:, used_channels(store)] = graph.colours
    return {"colour": colour, "voxels": graph.voxels, "soma": graph.soma}


def _hand_down(box: Block, store: Store) -> Table:
    """Give each block a table of its basins. Returns the part's bright colours."""
    clusters = store.parts.read("clusters", box.index)
    table = {
        "supervoxel": store.parts.firsts[box.index] + 1 + np.arange(len(clusters["neuron"])),
        "neuron": clusters["neuron"].astype(np.uint32),
        "colour": clusters["colour"].astype(np.float32),
    }
    for block, rows in by_block(store, box.index, table):
        (store.work("paint") / "rows").write_table(block, rows)
    found = _supervoxels(store, box.index)
    return {
        "bright": projections.bright_colour(colour=found["colour"], voxels=found["voxels"])[None]
    }


def _colouring(store: Store) -> np.ndarray:
    bright = np.median(stacked((store.work("paint") / "handed").tables())["bright"], axis=0)
    return projections.colouring(bright)[used_channels(store)]


def _basin_rows(store: Store, box: Block, keys: np.ndarray) -> Table:
    """What was handed down for the basins with these sorted keys, which lie in `box`."""
    return stacked(
        chosen(
            (store.work("paint") / "rows").read_table(block.index),
            keys[keys >> KEY_SHIFT == block.index] - (block.index << KEY_SHIFT) - 1,
        )
        for block in store.geometry.grid.covering(box.start, box.stop)
    )


def _paint(
    block: Block, store: Store, inner: Store, spread: Spread | None, colouring: np.ndarray
) -> Table:
    """`block` is of the whole stack. Voxels are refined if there is a `spread`."""
    if not (part := extent.overlap(block, extent.inside(store))):
        return {}
    margin = (SWEEPS + 1 if spread else 0) + (max(inner.bins) > 1)
    moves, shape = displacements(store)[inner.corner[0] :], inner.geometry.shape
    steady = part.grown(np.abs(moves).max(axis=0).tolist(), extent.inside(store).geometry.shape)
    context = steady.coarser(inner.bins).grown(margin, shape)
    places, voxel_keys, colours, _ = read_foreground(inner, context)
    lit = np.column_stack(np.unravel_index(places, context.shape))
    keys, basins = np.unique(voxel_keys, return_inverse=True)
    rows = _basin_rows(inner, context, keys)
    second = rows["second"][basins].clip(0)
    if spread and colours.shape[1] > 1 and len(basins):
        cloud, voxel = cloud_at(places, context.shape), spread.of_voxels()
        # NumPy is slow along short rows.
        features = np.ascontiguousarray(voxel.features(np.asfortranarray(colours)))
        basins = refine(cloud, basins, rows["neuron"], voxel.features(rows["colour"]), features)
        shared = second_basins(cloud, basins, rows["neuron"], unit(rows["colour"]), colours)
        second = np.where(shared >= 0, rows["supervoxel"][shared], second)

    neurons = rows["neuron"][basins]
    labelled = lit.compress(neurons > 0, axis=0) + context.start
    missed = unlabelled.measure(inner, part.coarser(inner.bins), labelled)
    (store.work("paint") / "unlabelled").write_table(block.index, missed)

    voxels, own = spread_out(lit, context.shape, neurons, inner.bins)
    voxels += context.finer(inner.bins).start
    if moves.any():
        voxels += moves[voxels[:, 0].clip(max=len(moves) - 1)]
    inside = within(voxels, part.start, part.stop)
    voxels, own = voxels.compress(inside, axis=0) + inner.corner, own[inside]
    ids, colours = rows["supervoxel"][basins[own]], colours.take(own, axis=0)
    for path, values in {
        SECOND_OWNERS: second[own],
        NEURONS: neurons[own],
        SUPERVOXELS: ids,
    }.items():
        store.write_voxels(path, voxels.compress(values > 0, axis=0), values[values > 0])
    prints = footprints.of_voxels(store.geometry, voxels, ids, colours @ colouring)
    (store.work("paint") / "footprints").write_table(block.index, prints)
    return voxel_boxes(ids, voxels, lengths(colours))


def _write_tables(box: Block, store: Store, inner: Store) -> Table:
    """Returns the part's entry in the index."""
    work, clusters = store.work("paint"), store.parts.read("clusters", box.index)
    first, count = store.parts.firsts[box.index] + 1, len(clusters["neuron"])
    near = inner.in_input(box.grown(WIDEST_HALO + 1, inner.geometry.shape))
    near = near.grown(np.abs(displacements(store)).max(axis=0).tolist(), store.geometry.shape)
    blocks = [block.index for block in store.geometry.grid.covering(near.start, near.stop)]
    span = range(first, first + count)
    prints = (footprints.among((work / "footprints").read_table(k), span) for k in blocks)
    footprints.write_footprints(store, box.index, stacked(prints))

    marks = map((work / "blocks").read_table, blocks)
    boxes = bounding(
        stacked(chosen(m, slice(*np.searchsorted(m["id"], [span.start, span.stop]))) for m in marks)
    )
    found = _supervoxels(store, box.index)
    table = {
        "neuron": clusters["neuron"].astype(np.uint32),
        "confidence": clusters["confidence"].astype(np.float32),
        "share": clusters["share"].astype(np.float32),
        "purity": clusters["purity"].astype(np.float32),
        "soma": (found["soma"] > 0) | (store.table("facts")["body"] > 0),
        "colour": found["colour"],
    }
    for name in ("voxels", "start", "stop", "anchor"):
        table[name] = np.zeros((count, *boxes[name].shape[1:]), np.int64)
        table[name][boxes["id"] - first] = boxes[name]
    return store.supervoxels().write(box.index, table)


def _write_index(store: Store) -> None:
    store.supervoxels().write_index((store.work("paint") / "entries").tables())
    projections.write_pictures(store)
    unlabelled.warn(store, list((store.work("paint") / "unlabelled").tables()))
