"""Reading what merging has left of each part: its box, its graph, and where its basins went."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bbseg.files.folder import Table
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.kernels.columns import chosen
from bbseg.store.layout import Store
from bbseg.supervoxels.stitching.seams import Part, joined


def part_boxes(store: Store) -> list[Block]:
    """On the working grid."""
    return boxes_in(store.tables.read_table("parts"))


def read_part(store: Store, part: int) -> Part:
    """Its graph, with its loose ends."""
    loose = (store.work("merge") / "loose").read_table(part)["loose"]
    return Part(Graph.of(store.parts.read("graph", part)), loose)


def whole_graph(store: Store) -> Graph:
    """Of all parts, for stacks that are known to be small enough."""
    return joined([read_part(store, part) for part in range(len(store.parts))]).graph


def by_block(store: Store, part: int, table: Table) -> Iterator[tuple[int, Table]]:
    """From a `table` of a part's supervoxels, one for each block with a row for each basin.

    It also gets the `second` owner's `supervoxel`, or -1.
    """
    moves = (store.work("merge") / "moves").read_table(part)
    seconds = np.append(table["supervoxel"], -1)[moves["seconds"]]
    spans = pairwise([0, *moves["counts"].cumsum()])
    for block, (start, stop) in zip(moves["blocks"].tolist(), spans, strict=True):
        yield block, chosen(table, moves["groups"][start:stop]) | {"second": seconds[start:stop]}


def boxes_in(table: Table) -> list[Block]:
    corners = zip(table["start"].tolist(), table["stop"].tolist(), strict=True)
    return [Block(k, tuple(start), tuple(stop)) for k, (start, stop) in enumerate(corners)]
