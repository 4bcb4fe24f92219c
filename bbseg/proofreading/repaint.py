"""Bringing the neuron labels into line with the table, at every level and only where needed."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from bbseg.grid import Block, Grid, level_factors
from bbseg.kernels.columns import rows_by_group
from bbseg.light import pyramids
from bbseg.store.layout import Store
from bbseg.workers.runner import Runner

THREADS = 3


def repaint(runner: Runner, store: Store, start: np.ndarray, stop: np.ndarray) -> list[str]:
    """Within the boxes that have these (n, 3) corners at full size. Returns the files written."""
    jobs = [
        (level, box)
        for level, factors in enumerate(level_factors(store.geometry))
        for box in _chunks(store, level, start // factors, -(-stop // factors))
    ]
    if runner.client is not None:
        list(runner.map("repaint", _repaint, jobs, store))
    else:
        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(partial(_repaint, store=store), jobs))
    return [store.shard_name(f"labels/neurons/{level}", box) for level, box in jobs]


def redraw(store: Store, voxels: np.ndarray, owners: np.ndarray) -> list[str]:
    """Give (m, 3) `voxels` to these supervoxels, at every level. Returns the files written."""
    written, grid = [], store.geometry.grid
    for level, factors in enumerate(level_factors(store.geometry)):
        path, at = f"labels/supervoxels/{level}", voxels // factors
        for rows in rows_by_group(np.ravel_multi_index((at // grid.block).T, grid.counts)).values():
            box = Block.around(at[rows], at[rows] + 1)
            if level:
                ids = pyramids.shrunk(box, store, "labels/supervoxels/", level)
            else:
                ids = store.read(path, box)
                ids[*(at[rows] - box.start).T] = owners[rows]
            store.root.writable_array(path)[box.region] = ids
            written.append(store.shard_name(path, box))
    return written


def _chunks(store: Store, level: int, start: np.ndarray, stop: np.ndarray) -> list[Block]:
    """For each shard, which has one writer, the box around its chunks that must change."""
    array = store.root.array(f"labels/neurons/{level}")
    chunks, shards = Grid(array.shape, array.chunks), Grid(array.shape, store.geometry.block)
    touched = [chunks[index] for index in sorted(chunks.touched(start, stop))]
    homes = np.array([shards.covering(c.start, c.stop)[0].index for c in touched], int)
    corners = np.array([(chunk.start, chunk.stop) for chunk in touched])
    return [
        Block.around(corners[rows, 0], corners[rows, 1]) for rows in rows_by_group(homes).values()
    ]


def _repaint(job: tuple[int, Block], store: Store) -> None:
    level, box = job
    neurons = store.supervoxels().neurons_at(store.read(f"labels/supervoxels/{level}", box))
    store.root.writable_array(f"labels/neurons/{level}")[box.region] = neurons
