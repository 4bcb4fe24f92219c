"""Growing pieces in each part of the stack, with a margin of its neighbours in view."""

from typing import NamedTuple

import numpy as np

from bbseg.config import Clustering
from bbseg.execution.runner import Runner
from bbseg.graph.colour.fading import fading_rates
from bbseg.graph.neurons.joining import by_network
from bbseg.graph.neurons.passes import Grown, first_pass, later_passes, long_pieces, plain_links
from bbseg.graph.neurons.pieces import Links
from bbseg.graph.neurons.setting import Setting
from bbseg.graph.neurons.states import State
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.supervoxels.regions import joined
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.io.folder import Folder, Table
from bbseg.io.store import Store
from bbseg.kernels.columns import stacked
from bbseg.stages.clustering.turns import states
from bbseg.stages.merge import part_boxes, read_part
from bbseg.stages.tissue import read_setting
from bbseg.voxels.contacts import relative_sides

MARGIN = 40  # in voxel sides
FADING_PIECES = 20_000


class View(NamedTuple):
    """A part's supervoxels, and after them those in its margin."""

    tissue: Tissue
    nodes: np.ndarray  # their ids less 1
    own: int


def grow(runner: Runner, store: Store, how: Clustering) -> None:
    """Write the setting, each part's links, and its first state."""
    work, parts = store.work("cluster"), part_boxes(store)
    runner.map_blocks("first pass", _first_pass, parts, work / "first", store, how)
    runner.call(_learn_fading, store, how)
    runner.map_blocks("later passes", _later_passes, parts, states(store, 0), store, how)


def take_labels(runner: Runner, store: Store, how: Clustering) -> None:
    """As `grow`, from the paper's cut. Its labels get links too, for confidence and edits."""
    store.tables.write_table("setting", store.work("cluster").read_table("setting"))
    runner.map_blocks("links", _link_cut, part_boxes(store), states(store, 0), store, how)


def _view(box: Block, store: Store, folder: Folder, how: Clustering) -> View:
    """In the setting that is stored in `folder`."""
    table, parts = store.tables.read_table("parts"), [read_part(store, box.index)]
    sides = relative_sides(np.array(store.geometry.voxel_size_um))
    low, high = sides * box.start - MARGIN, sides * box.stop + MARGIN
    near = ((table["start"] * sides < high) & (table["stop"] * sides > low)).all(axis=1)
    nodes = [table["first"][box.index] + np.arange(len(parts[0].graph))]
    for other in np.setdiff1d(np.flatnonzero(near), [box.index]).tolist():
        part = read_part(store, other)
        rows = np.flatnonzero(
            ((part.graph.centres > low) & (part.graph.centres < high)).all(axis=1)
        )
        parts.append(part.among(rows))
        nodes.append(table["first"][other] + rows)
    tissue = Tissue.of(joined(parts).graph, read_setting(store, how, folder))
    return View(tissue, np.concatenate(nodes), len(nodes[0]))


def _first_pass(box: Block, store: Store, how: Clustering) -> Table:
    work = store.work("cluster")
    tissue, nodes, own = _view(box, store, work, how)
    labels, sureness, links = first_pass(tissue, by_network)
    long = long_pieces(tissue, np.where(np.arange(len(nodes)) < own, labels, -1))
    largest = np.argsort(-long.voxels, kind="stable")[: 1 + FADING_PIECES // len(store.parts)]
    (work / "long").write_table(box.index, long.nodes(largest))
    return {"labels": labels, "sureness": sureness, **links._asdict()}


def _learn_fading(store: Store, how: Clustering) -> None:
    work = store.work("cluster")
    setting = Setting.of(work.read_table("setting"), how).table()
    if how.correct_fading:
        long = stacked(map((work / "long").read_table, range(len(store.parts))))
        setting["fading"] = fading_rates(Graph.of_nodes(long))
    store.tables.write_table("setting", setting)


def _later_passes(box: Block, store: Store, how: Clustering) -> Table:
    view = _view(box, store, store.tables, how)
    first = (store.work("cluster") / "first").read_table(box.index)
    grown = Grown(first.pop("labels"), first.pop("sureness"), Links(**first))
    (labels, sureness, links), going = later_passes(view.tissue, grown, by_network)
    pieces = np.unique(labels[: view.own], return_inverse=True)[1]
    _keep(box, store, view, links, pieces)
    # A piece is named after the part's first node and its number there, so that names differ.
    names = np.where(going[: view.own], view.nodes[0] + pieces, -1)
    return State.of(names, sureness[: view.own])._asdict()


def _link_cut(box: Block, store: Store, how: Clustering) -> Table:
    view = _view(box, store, store.tables, how)
    labels = store.work("cluster").read_table("cut")["labels"][view.nodes[: view.own]]
    _keep(box, store, view, plain_links(view.tissue), np.arange(view.own))
    return State.of(labels)._asdict()


def _keep(box: Block, store: Store, view: View, links: Links, pieces: np.ndarray) -> None:
    """A link is stored by the part of its lower node, which comes first."""
    links = links._replace(pairs=np.sort(view.nodes[links.pairs], axis=1))
    rows = links.pairs[:, 0] - view.nodes[0]
    store.parts.write("links", box.index, links.chosen((rows >= 0) & (rows < view.own))._asdict())
    store.parts.write("pieces", box.index, {"piece": pieces.astype(np.int32)})
