"""What earlier formats did not store, and is worked out: facts, links, and what is damaged."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from bbseg.config import Clustering
from bbseg.errors import DamagedError, MissingError
from bbseg.fibres.description import describe
from bbseg.fibres.following import follow
from bbseg.fibres.network import Judge
from bbseg.fibres.statistics import Statistics, measure_statistics
from bbseg.files.folder import Table
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.kernels.columns import chosen, stacked
from bbseg.proofreading import remake
from bbseg.sizes import Sizes
from bbseg.store.contents import Damage, compare
from bbseg.store.header import HEADER, lacks
from bbseg.store.layout import IMAGE, SECOND_OWNERS, SUPERVOXELS, Store
from bbseg.store.ome import LABELS, multiscale

# A supervoxel of this size is more than the fringe of light in the next block.
LIT_VOXELS = 50


def statistics(store: Store, how: Clustering, sizes: Sizes) -> Statistics | None:
    """None from format 4, which stores them all. Format 3 lacks the contrasts."""
    if (version := store.record()["format_version"]) >= 4:
        return None
    graph = Graph.of(store.parts.read("graph", 0))
    table = measure_statistics(graph, graph.voxels.sum(), False, how, sizes).table()
    return Statistics.of(
        table | (store.tables.read_table("facts") if version == 3 else {}), how, sizes
    )


def links(graph: Graph, stats: Statistics) -> Table:
    """Format 1 has none."""
    return follow(graph, describe(graph, stats), stats, Judge()).links


def is_misplaced(store: Store, wrong: list[str]) -> bool:
    """A record without a checksum can only be held against the metadata that was made from it."""
    if store.copied:
        return lacks(store.root, {"ome": {"multiscales": [multiscale(store.geometry, "image")]}})
    return all(f"labels/{name}/{HEADER}" in wrong for name in LABELS)


def lost_files(store: Store) -> Damage:
    """Of a result that does not list its files, as far as its tables tell."""
    root, arrays = store.root, remake.pyramid_arrays(store)
    groups = ["labels", *(f"labels/{name}" for name in LABELS)]
    expected = [f"{each}/zarr.json" for each in (*arrays, SECOND_OWNERS, *groups)]
    shards = {
        f"{array}/c/{name}"
        for array in (*arrays, SECOND_OWNERS)
        for name in (root / f"{array}/c").sizes()
        if name.replace("/", "").isdecimal()
    }
    damage = compare(root, dict.fromkeys([*expected, *_tables(store), *sorted(shards)]))
    table = cache(lambda: _filled(store))
    for array in arrays:
        for block in remake.array_grid(store, array):
            name = store.shard_name(array, block)
            # Neurons lie only where supervoxels do.
            source = name.replace("/neurons/", "/supervoxels/")
            if name not in shards and (source == name or source in shards):
                with suppress(MissingError, DamagedError):  # of another file, which is named
                    if _holds_anything(store, array, block, table):
                        damage[name] = "missing"
    return damage


def _tables(store: Store) -> list[str]:
    version, count, labelled = store.record()["format_version"], 1, False
    with suppress(MissingError, DamagedError):
        count = len(store.parts)
        labelled = bool(store.supervoxels().index["voxels"].any())
    whole, by_part = ["projections", *["parts/neurons"] * (count > 1)], ["supervoxels"]
    if version < 3:
        whole += ["calibration", *["parts", "extent"] * (version == 2)]
        by_part += ["graph", "clusters", *["footprints"] * (version == 2)]
        by_part += ["links", "pieces"] * (version == 2 and labelled)
    names = [(store.tables, name) for name in whole]
    names += [(store.parts.folder(part), name) for part in range(count) for name in by_part]
    return [f"{folder.url}/{name}.npz".removeprefix(f"{store.root.url}/") for folder, name in names]


def _filled(store: Store) -> Table:
    """The supervoxels that have voxels."""
    table = store.supervoxels()
    return stacked(
        chosen({name: rows[name] for name in ("id", "voxels", "start", "stop")}, rows["voxels"] > 0)
        for rows in map(table.read, range(len(table.parts)))
    )


def _holds_anything(store: Store, array: str, block: Block, table: Callable[[], Table]) -> bool:
    """Whether a block that has no file should have one."""
    if remake.follows_from_others(array):
        return bool(remake.due(store, array, block).any())
    rows = table()
    if array == IMAGE:
        with suppress(MissingError):  # format 2 has outlines among its intermediates
            return bool(len(store.work("copy/outlines").read_table(block.index)["data"]))
        within = ((rows["start"] >= block.start) & (rows["stop"] <= block.stop)).all(axis=1)
        return bool((rows["voxels"][within] >= LIT_VOXELS).any())
    touching = ((rows["stop"] > block.start) & (rows["start"] < block.stop)).all(axis=1)
    return any(_is_short(store, chosen(rows, row)) for row in np.flatnonzero(touching).tolist())


def _is_short(store: Store, row: Table) -> bool:
    box = Block.around(row["start"][None], row["stop"][None])
    return bool(np.count_nonzero(store.read(SUPERVOXELS, box) == row["id"]) < row["voxels"])
