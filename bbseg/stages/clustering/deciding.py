"""The decisions that a region's task takes. Pieces are far fewer than supervoxels."""

import numpy as np

from bbseg.graph.colour.fading import fading_at
from bbseg.graph.neurons.joining import join, joined_down_to
from bbseg.graph.neurons.links import Stretches
from bbseg.graph.neurons.pieces import Pieces
from bbseg.graph.neurons.quality import certainty, quality_of
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import Store
from bbseg.kernels.columns import chosen, stacked
from bbseg.stages.clustering.turns import Turn, Turns, by_name, joins

# The odds down to which pieces join, one after the other. After the spectral step, only the last.
LIMITS = (3.0, 1.8, 0.8, 0.0)
# A piece is labelled from this chance of being neurite.
LEAST_NEURITE = 0.75
# A label is a tangle if less of it is one neuron. It is named if it has this share of all labels.
LEAST_PURITY, NOTABLE = 0.6, 0.05


def join_all(region: Block, turn: Turn) -> Table:
    """Join across parts, and by colour."""
    names, pieces = turn.pieces(region)
    groups, sureness, _ = join(pieces, turn.facts(), turn.judge, LIMITS)
    return joins(names, pieces, groups, sureness)


def keep_neurons(region: Block, turn: Turn) -> Table:
    """Join what the cuts have set free, drop debris, and join down to a given count."""
    (names, before), facts = turn.pieces(region), turn.facts()
    groups, sureness, pieces = join(before, facts, turn.judge, LIMITS[-1:])
    kept = pieces.voxels >= facts.sizes.least_neuron_voxels
    if kept.any():
        kept &= quality_of(pieces, facts, turn.judge).neurite > LEAST_NEURITE
    kept |= pieces.table["most_beyond"] > 0
    neurons = np.where(kept, np.cumsum(kept) - 1, -1)
    if count := turn.settings.neurons:
        fewer = joined_down_to(count, pieces.joined(neurons), facts, turn.judge)
        neurons = np.append(fewer, -1)[neurons]
    return joins(names, before, neurons[groups], sureness)


def label(turns: Turns) -> None:
    """Write each part's table "clusters"."""
    turns.decide(_judge_neurons, "judged")
    if not turns.now.work.exists("numbered"):
        turns.runner.call(_number, turns.now)
    turns.each_part("label", _label, turns.now.work / "labelled")


def label_nothing(store: Store) -> None:
    """For a stack without supervoxels."""
    colours, none = Graph.of(store.parts.read("graph", 0)).colours, np.empty(0)
    table = {"neuron": none.astype(int), "confidence": none, "share": none, "colour": colours}
    store.parts.write("clusters", 0, table)


def _judge_neurons(region: Block, turn: Turn) -> Table:
    """Of the pieces of this level. Confidence and share are per unit of a sum."""
    names, pieces = turn.pieces(region)
    f1 = share = purity = voxels = pieces.voxels
    if len(names):
        _, f1, share, purity = quality_of(pieces, turn.facts(), turn.judge)
    found = {"name": names, "voxels": voxels, "purity": purity}
    found |= {"confidence": f1 * voxels / pieces.table["certainty"], "share": share / voxels}
    return chosen(found, pieces.table["most_beyond"] == 0)


def _number(turn: Turn) -> None:
    """Number the neurons from 1 by falling size. Only here are all of them in view."""
    found, count = stacked(turn.all_decided("judged")), turn.settings.neurons
    voxels = found["voxels"]
    if count and 0 < len(voxels) < count:
        turn.store.warn("cluster", f"Only {len(voxels)} of {count} neurons could be told apart.")
    neurons = 1 + np.argsort(np.argsort(-voxels, kind="stable"))
    tangled = (found["purity"] < LEAST_PURITY) & (voxels > NOTABLE * voxels.sum())
    if tangled.any():
        turn.store.warn(
            "cluster",
            "These labels seem to be tangles of several neurons of one colour: "
            f"{', '.join(map(str, np.sort(neurons[tangled])))}. Seeds or a split can part them.",
        )
    for each in turn.at_each_level():
        for region, table in enumerate(each.tables("judged").tables()):
            own, neurons = np.split(neurons, [len(table["name"])])
            kept = {name: table[name] for name in ("name", "confidence", "share")}
            each.tables("neurons").write_table(region, kept | {"neuron": own})
    turn.work.write_bytes("numbered", b"")


def _label(box: Block, turn: Turn) -> None:
    parts, facts = turn.store.parts, turn.facts()
    state, table = turn.states.read_table(box.index), turn.described.read_table(box.index)
    found = by_name(turn.decided("neurons", box.index), state["piece"], 0)
    found["confidence"] = (found["confidence"] * certainty(state["sureness"])).clip(max=1)
    found["share"] = found["share"] * table["voxels"]
    # For painting: the colour that each supervoxel's neuron has around it.
    pairs = turn.links.read_table(box.index)["pairs"] - parts.firsts[box.index]
    single = Pieces(table, pairs[pairs[:, 1] < len(state["piece"])], {})
    fading = fading_at(single.rods.centre, facts.fading, facts.middle)
    found["colour"] = Stretches.of(single, state["piece"]).rods.colour * fading
    found |= {name: found[name].astype(np.float32) for name in ("confidence", "share", "colour")}
    parts.write("clusters", box.index, found)
