"""Learning the facts of the stack from a sample, and growing pieces in each part of it."""

from typing import NamedTuple

import numpy as np

from bbseg.graph.neurons.facts import learn_facts
from bbseg.graph.neurons.growing import grow, weigh_links
from bbseg.graph.neurons.pieces import JUNCTION, describe
from bbseg.graph.supervoxels.regions import Part, joined
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.kernels.columns import chosen
from bbseg.stages.clustering.turns import Turn, Turns
from bbseg.stages.parts import read_part
from bbseg.stages.scale import sizes_in
from bbseg.voxels.contacts import relative_sides

SAMPLE_SUPERVOXELS = 60_000
# Whole cubes of this side are sampled, so that supervoxels keep their neighbours.
CUBE = 64
# Multiples of these fall evenly between 0 and 1 (the R3 sequence).
STRIDES = (0.8191725134, 0.6710436067, 0.5497004779)
# A part sees this far into its neighbours.
MARGIN = 40
# No join between regions is considered for a link with lower odds.
FAIR_LINK = -2.0
# These columns of the links are kept coarsely. Only edits and questions read them so.
ROUNDED = ("odds", "gap", *JUNCTION)


class View(NamedTuple):
    """A part's `own` supervoxels, then those in its margin."""

    graph: Graph
    ids: np.ndarray  # less 1
    table: Table  # from `describe`
    own: slice


def learn_stack(turns: Turns) -> bool:
    """Write the table "facts", unless there are no supervoxels."""
    store = turns.now.store
    if found := bool(store.tables.read_table("parts")["count"].any()):
        turns.each_part("sample", _sample, store.work("cluster") / "samples")
        if not store.work("cluster").exists("learned"):
            turns.runner.call(_learn, turns.now)
    return found


def _sample(box: Block, turn: Turn) -> Table:
    part, count = read_part(turn.store, box.index), turn.store.tables.read_table("parts")["count"]
    keys = part.graph.centres // CUBE @ STRIDES % 1
    # The fullest part gives at least a cube, so that the sample is never empty.
    most = max(SAMPLE_SUPERVOXELS / count.sum(), keys.min() * (box.index == count.argmax()))
    sample = part.among(np.flatnonzero(keys <= most))
    return sample.table() | {"all_voxels": part.graph.voxels.sum()}


def _learn(turn: Turn) -> None:
    store, samples = turn.store, list((turn.store.work("cluster") / "samples").tables())
    graph, voxels = joined([*map(Part.of, samples)]).graph, sum(s["all_voxels"] for s in samples)
    packed, sizes = store.tables.read_table("calibration")["packed"], sizes_in(store, turn.settings)
    facts = learn_facts(graph, float(voxels), bool(packed), turn.settings.clustering, sizes)
    store.tables.write_table("facts", facts.table())
    store.work("cluster").write_bytes("learned", b"")


def grow_part(box: Block, turn: Turn) -> Table:
    """Store a part's links and pieces, and return its first state. Specks go no further."""
    view, facts = _view(box, turn), turn.facts()
    graph, ids, table, own = view
    labels, sureness, links = grow(graph, table, facts, turn.judge, own.stop)
    _keep(box, turn, view, links, labels)
    _, firsts, rows = np.unique(labels[own], return_index=True, return_inverse=True)
    least = min(facts.sizes.reliable_voxels / 2, facts.sizes.least_neuron_voxels)
    going = np.bincount(labels, graph.voxels)[labels[own]] >= least
    # A piece's level is that of its furthest link.
    parts = turn.store.parts.part_of(ids + 1)
    pairs, levels = links["pairs"][links["odds"] > FAIR_LINK], np.zeros(len(ids), np.int8)
    furthest = turn.regions.level_between(box.index, parts)[pairs].max(axis=1).astype(np.int8)
    np.maximum.at(levels, labels[pairs], furthest[:, None])
    return {
        "piece": np.where(going, ids[firsts][rows], -1),
        "level": levels[labels[own]],
        "sureness": sureness[own],
    }


def take_paper_cut(box: Block, turn: Turn) -> Table:
    """As `grow_part`, from the paper's cut. Its labels get links too, for confidence and edits."""
    view = _view(box, turn)
    alone, own = np.arange(len(view.ids)), view.ids[view.own]
    links = weigh_links(view.graph, view.table, turn.facts(), turn.judge, alone, None)
    _keep(box, turn, view, links, alone)
    labels = turn.store.work("cluster").read_table("cut")["labels"][own]
    level, sureness = np.zeros(len(own), np.int8), np.full(len(own), np.inf)
    return {"piece": labels, "level": level, "sureness": sureness}


def _view(box: Block, turn: Turn) -> View:
    store = turn.store
    boxes, parts = store.tables.read_table("parts"), [read_part(store, box.index)]
    sides = relative_sides(np.array(store.geometry.voxel_size_um))
    low, high = sides * box.start - MARGIN, sides * box.stop + MARGIN
    near = ((boxes["start"] * sides < high) & (boxes["stop"] * sides > low)).all(axis=1)
    found = [boxes["first"][box.index] + np.arange(len(parts[0].graph))]
    for other in np.setdiff1d(np.flatnonzero(near), [box.index]).tolist():
        part = read_part(store, other)
        rows = np.flatnonzero(((part.graph.centres > low) & (part.graph.centres < high)).all(1))
        parts.append(part.among(rows))
        found.append(boxes["first"][other] + rows)
    graph, ids = joined(parts).graph, np.concatenate(found)
    table = describe(graph, turn.facts()) | turn.judge.notes(ids)
    return View(graph, ids, table, slice(len(parts[0].graph)))


def _coarse(values: np.ndarray) -> np.ndarray:
    """As half floats with three bits fewer, to within 0.4%."""
    return np.asarray(((values.astype("f2").view("u2") + 4) & 0xFFF8).view("f2"))


def _keep(box: Block, turn: Turn, view: View, links: Table, labels: np.ndarray) -> None:
    """A link is stored by the part of its lower supervoxel."""
    parts, (_, ids, table, own) = turn.store.parts, view
    pairs = np.sort(ids[links["pairs"]], axis=1)
    links = chosen(links | {"pairs": pairs}, np.isin(pairs[:, 0], ids[own]))
    parts.write("links", box.index, links | {name: _coarse(links[name]) for name in ROUNDED})
    turn.links.write_table(box.index, links)
    pieces = np.unique(labels[own], return_inverse=True)[1]
    parts.write("pieces", box.index, {"piece": pieces.astype(np.int32)})
    turn.described.write_table(box.index, chosen(table, own))
