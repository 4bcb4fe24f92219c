"""Learning the statistics of the stack from a sample, and following the fibres in each part."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbseg.fibres.description import describe
from bbseg.fibres.following import Fibres, follow
from bbseg.fibres.network import Judge
from bbseg.fibres.statistics import Statistics, measure_statistics
from bbseg.files.folder import Table
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.kernels.columns import chosen
from bbseg.kernels.contacts import relative_sides
from bbseg.light.scale.stage import sizes_in, width_um
from bbseg.neurons.cell_bodies import cell_bodies, usual_body
from bbseg.neurons.joining import join
from bbseg.neurons.pieces import JUNCTION, Pieces, firmness, link_sums
from bbseg.neurons.stage.rounds import Round, Rounds
from bbseg.supervoxels.parts import read_part
from bbseg.supervoxels.stitching.seams import Part, joined

SAMPLE_SUPERVOXELS = 60_000
# Whole cubes of this side are sampled, so that supervoxels keep their neighbours.
CUBE = 64
# Multiples of these fall evenly between 0 and 1 (the R3 sequence).
STRIDES = (0.8191725134, 0.6710436067, 0.5497004779)
# A part sees this far into its neighbours.
MARGIN = 40
# A neurite this near to a face of the stack may well go on beyond it.
NEAR_FACE = 10.0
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


def learn_stack(rounds: Rounds) -> bool:
    """Write the table "facts", unless there are no supervoxels."""
    store = rounds.now.store
    if found := bool(store.tables.read_table("parts")["count"].any()):
        rounds.each_part("sample", _sample, store.work("cluster") / "samples")
        if not store.work("cluster").exists("learned"):
            rounds.runner.call(_learn, rounds.now)
    return found


def _sample(box: Block, round_: Round) -> Table:
    part, count = (
        read_part(round_.store, box.index),
        round_.store.tables.read_table("parts")["count"],
    )
    keys = part.graph.centres // CUBE @ STRIDES % 1
    # The fullest part gives at least a cube, so that the sample is never empty.
    most = max(SAMPLE_SUPERVOXELS / count.sum(), keys.min() * (box.index == count.argmax()))
    sample = part.among(np.flatnonzero(keys <= most))
    return sample.table() | {"all_voxels": part.graph.voxels.sum()}


def _learn(round_: Round) -> None:
    store, samples = round_.store, list((round_.store.work("cluster") / "samples").tables())
    graph, voxels = joined([*map(Part.of, samples)]).graph, sum(s["all_voxels"] for s in samples)
    packed, sizes = (
        store.tables.read_table("calibration")["packed"],
        sizes_in(store, round_.settings),
    )
    stats = measure_statistics(
        graph, float(voxels), bool(packed), round_.settings.clustering, sizes
    )
    if stats.how.affinity == "learned":
        width = width_um(store) / np.cbrt(np.prod(store.geometry.voxel_size_um))
        body = usual_body(graph, bool(packed), sizes.least_neuron_voxels, width)
        stats = replace(stats, body=body)
    store.tables.write_table("facts", stats.table())
    store.work("cluster").write_bytes("learned", b"")


def grow_part(box: Block, round_: Round) -> Table:
    """Store a part's links and pieces, and return its first state. Specks go no further."""
    view, stats = _view(box, round_), round_.stats()
    graph, ids, table, own = view
    fibres, links = _follow(view, stats, round_.judge)
    if stats.body:
        return _take_cell_bodies(box, round_, view, links)
    least = min(stats.sizes.reliable_voxels / 2, stats.sizes.least_neuron_voxels)
    grown = np.bincount(fibres, graph.voxels) >= least
    rows, going = np.where(grown, grown.cumsum() - 1, -1)[fibres], grown[fibres]
    pieces = Pieces(table, links["pairs"], link_sums(links)).joined(rows)
    groups, sureness = join(pieces, stats, round_.judge, in_part=True)
    labels = np.where(going, np.append(groups, 0)[rows], len(pieces) + fibres)
    sureness = np.append(sureness, np.inf)[rows[own]].astype(np.float32)
    _keep(box, round_, view, links, labels)
    _, firsts, rows = np.unique(labels[own], return_index=True, return_inverse=True)
    # A piece's level is that of its furthest link.
    parts = round_.store.parts.part_of(ids + 1)
    pairs, levels = links["pairs"][links["odds"] > FAIR_LINK], np.zeros(2 * len(ids), np.int8)
    furthest = round_.regions.level_between(box.index, parts)[pairs].max(axis=1).astype(np.int8)
    np.maximum.at(levels, labels[pairs], furthest[:, None])
    return {
        "piece": np.where(going[own], ids[firsts][rows], -1),
        "level": levels[labels[own]],
        "sureness": sureness,
    }


def _take_cell_bodies(box: Block, round_: Round, view: View, links: Table) -> Table:
    """A cell on a border is seen whole from both parts, which name it after its lowest id."""
    labels, regions = cell_bodies(view.graph)[1], round_.regions
    _keep(box, round_, view, links, labels)
    apart = regions.level_between(box.index, round_.store.parts.part_of(view.ids + 1))
    names, levels = np.full(len(labels), view.ids.max(initial=0)), np.zeros(len(labels), np.int8)
    np.minimum.at(names, labels, view.ids)
    np.maximum.at(levels, labels, apart.astype(np.int8))
    own = labels[view.own]
    return {"piece": names[own], "level": levels[own], "sureness": np.full(len(own), np.inf, "f4")}


def take_paper_cut(box: Block, round_: Round) -> Table:
    """As `grow_part`, from the paper's cut. Its labels get links too, for confidence and edits."""
    view = _view(box, round_)
    fibres, links = _follow(view, round_.stats(), round_.judge)
    _keep(box, round_, view, links, fibres)
    labels = round_.store.work("cluster").read_table("cut")["labels"][own := view.ids[view.own]]
    level, sureness = np.zeros(len(own), np.int8), np.full(len(own), np.inf)
    return {"piece": labels, "level": level, "sureness": sureness}


def _follow(view: View, stats: Statistics, judge: Judge) -> Fibres:
    """Also adds the column that needs the links to the view's table."""
    found = follow(view.graph, view.table, stats, judge, view.own.stop)
    view.table["firm"] = firmness(view.table["voxels"], found.links["pairs"], found.links["odds"])
    return found


def _view(box: Block, round_: Round) -> View:
    store = round_.store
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
    table = describe(graph, round_.stats()) | round_.judge.notes(ids)
    inside = np.minimum(graph.centres, sides * store.geometry.shape - graph.centres).min(axis=1)
    table["by_a_face"] = (inside < NEAR_FACE).astype(float)
    return View(graph, ids, table, slice(len(parts[0].graph)))


def _coarse(values: np.ndarray) -> np.ndarray:
    """As half floats with three bits fewer, to within 0.4%."""
    return np.asarray(((values.astype("f2").view("u2") + 4) & 0xFFF8).view("f2"))


def _keep(box: Block, round_: Round, view: View, links: Table, labels: np.ndarray) -> None:
    """A link is stored by the part of its lower supervoxel."""
    parts, (_, ids, table, own) = round_.store.parts, view
    pairs = np.sort(ids[links["pairs"]], axis=1)
    links = chosen(links | {"pairs": pairs}, np.isin(pairs[:, 0], ids[own]))
    coarse = {name: _coarse(links[name]) for name in ROUNDED}
    parts.write(
        "links", box.index, links | coarse | {"place": np.rint(links["place"]).astype("i4")}
    )
    round_.links.write_table(box.index, links)
    pieces = np.unique(labels[own], return_inverse=True)[1]
    parts.write("pieces", box.index, {"piece": pieces.astype(np.int32)})
    round_.described.write_table(box.index, chosen(table, own))
