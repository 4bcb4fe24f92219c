"""Finding which fragments touch, within blocks and across their faces, edges and corners."""

import numpy as np

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.graph.regions import KEY_SHIFT, Part
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import FRAGMENTS, Store
from bbseg.voxels.contacts import contacts, steps_within


def run(runner: Runner, store: Store, settings: Settings) -> None:
    voxel_size_um = np.array(store.geometry.voxel_size_um)
    steps = steps_within(settings.supervoxels.reach_voxels, voxel_size_um)
    marks = store.work("stitch") / "blocks"
    runner.map_blocks("stitch", _edges, store.geometry.grid, marks, store, steps)


def block_part(store: Store, index: int) -> Part:
    """The graph of one block's fragments."""
    nodes = (store.work("supervoxels") / "blocks").read_table(index)
    return Part.of(nodes | (store.work("stitch") / "blocks").read_table(index))


def fragment_keys(store: Store, box: Block) -> tuple[np.ndarray, np.ndarray]:
    """The foreground of `box`, and the key of each of its voxels' fragments."""
    grid = store.geometry.grid
    labels = store.read(FRAGMENTS, box)
    mask = labels > 0
    voxels = np.unravel_index(np.flatnonzero(mask), mask.shape)
    sides = zip(voxels, box.start, grid.block, strict=True)
    blocks = np.ravel_multi_index([(at + start) // size for at, start, size in sides], grid.counts)
    return mask, (blocks.astype(np.int64) << KEY_SHIFT) + labels[mask]


def _edges(block: Block, store: Store, steps: np.ndarray) -> Table:
    context = block.grown(np.abs(steps).max(axis=0).tolist(), store.geometry.shape)
    mask, voxel_keys = fragment_keys(store, context)
    keys, labels = np.unique(voxel_keys, return_inverse=True)
    pairs, contact = contacts(mask, labels, voxel_keys >> KEY_SHIFT == block.index, steps)
    own, other = keys[pairs].T
    first = (block.index << KEY_SHIFT) + 1
    outside = other >> KEY_SHIFT != block.index
    inner = ~outside & (own < other)
    return {
        "edges": (np.column_stack([own, other])[inner] - first).astype(np.int32),
        "contact": contact[inner].astype(np.float32),
        "loose": np.column_stack([own - first, own, other, contact])[outside],
    }
