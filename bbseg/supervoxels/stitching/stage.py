"""Summing up the basins, and finding which touch, within blocks and across their seams."""

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.graph.tables import node_table
from bbseg.grid import Block
from bbseg.kernels.contacts import contacts, relative_sides, steps_within
from bbseg.kernels.neighbours import cloud_at
from bbseg.kernels.vectors import lengths
from bbseg.light.scale.stage import sizes_in
from bbseg.store.layout import Store
from bbseg.supervoxels.foreground import read_basins, read_foreground
from bbseg.supervoxels.stitching.seams import KEY_SHIFT, NECK_STEPS, Part, joined
from bbseg.workers.runner import Runner


def run(runner: Runner, store: Store, settings: Settings) -> None:
    voxel_size_um = np.array(store.geometry.voxel_size_um)
    steps = steps_within(sizes_in(store, settings).reach, voxel_size_um)
    marks = store.work("stitch") / "blocks"
    runner.map_blocks("stitch", _graph, store.geometry.grid, marks, store, steps)


def block_table(store: Store, index: int) -> Table:
    """The graph of one block's basins."""
    return (store.work("stitch") / "blocks").read_table(index)


def whole_basins(store: Store, tables: list[Table]) -> tuple[Part, np.ndarray]:
    """The graph of these blocks' basins, whole across their faces, and each row's node in it.

    Nodes are in the order of their peaks, so that the blocks break no tie.
    """
    part = joined([Part.of(table) for table in tables])
    if len(tables) == 1:
        return part, np.arange(len(part.graph))
    peaks = np.vstack([table["peak"] for table in tables])
    places = np.ravel_multi_index(tuple(peaks.T), store.geometry.shape)
    nodes = np.unique(places, return_inverse=True)[1]
    return part.regrouped(part.graph.contracted(nodes), nodes), nodes


def _graph(block: Block, store: Store, steps: np.ndarray) -> Table:
    context = block.grown(np.abs(steps).max(axis=0).tolist(), store.geometry.shape)
    places, voxel_keys, colours, contrast = read_foreground(store, context)
    keys, labels = np.unique(voxel_keys, return_inverse=True)
    light, sources = lengths(colours), voxel_keys >> KEY_SHIFT == block.index
    pairs, touch = contacts(
        cloud_at(places, context.shape, steps), labels, light * NECK_STEPS, sources, steps
    )
    own, other = keys[pairs].T
    first = (block.index << KEY_SHIFT) + 1
    outside = other >> KEY_SHIFT != block.index
    inner = ~outside & (own < other)
    basins, rows = read_basins(store, block.index), np.flatnonzero(sources)
    voxels = np.column_stack(np.unravel_index(places[rows], context.shape)) + context.start
    at = voxels * relative_sides(np.array(store.geometry.voxel_size_um))
    nodes = node_table(voxel_keys[rows] - first, colours.take(rows, axis=0), at, contrast[rows])
    return nodes | {
        "soma": nodes["voxels"] * basins["soma"],
        "peak": basins["peak"],
        "edges": (np.column_stack([own, other])[inner] - first).astype(np.int32),
        "contact": touch[inner, 0].astype(np.float32),
        "neck": (touch[inner, 1] / NECK_STEPS).astype(np.float32),
        "loose": np.column_stack([own - first, own, other, touch])[outside],
    }
