"""The decisions that a region's task takes. Pieces are far fewer than supervoxels."""

import numpy as np

from bbseg.files.folder import Table
from bbseg.graph.colour.fading import fading_at
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.kernels.columns import chosen, stacked
from bbseg.neurons.joining import join, joined_down_to
from bbseg.neurons.links import Stretches
from bbseg.neurons.pieces import Pieces
from bbseg.neurons.quality import certainty, quality_of
from bbseg.neurons.stage.rounds import Round, Rounds, by_name, joins
from bbseg.store.layout import Store

# The odds down to which pieces join, one after the other. After the spectral step, only the last.
LIMITS = (3.0, 1.8, 0.8, 0.0)
# A piece is labelled from this chance of being neurite.
LEAST_NEURITE = 0.75
# A label is a tangle if less of it is one neuron. It is named if it has this share of all labels.
LEAST_PURITY, NOTABLE = 0.6, 0.05


def join_all(region: Block, round_: Round) -> Table:
    """Join across parts, and by colour."""
    names, pieces = round_.pieces(region)
    groups, sureness, _ = join(pieces, round_.stats(), round_.judge, LIMITS)
    return joins(names, pieces, groups, sureness)


def keep_neurons(region: Block, round_: Round) -> Table:
    """Join what the cuts have set free, drop debris, and join down to a given count."""
    (names, before), stats = round_.pieces(region), round_.stats()
    groups, sureness, pieces = join(before, stats, round_.judge, LIMITS[-1:])
    kept = pieces.voxels >= stats.sizes.least_neuron_voxels
    if kept.any():
        kept &= quality_of(pieces, stats, round_.judge).neurite > LEAST_NEURITE
    kept |= pieces.table["most_beyond"] > 0
    neurons = np.where(kept, np.cumsum(kept) - 1, -1)
    if count := round_.settings.neurons:
        fewer = joined_down_to(count, pieces.joined(neurons), stats, round_.judge)
        neurons = np.append(fewer, -1)[neurons]
    return joins(names, before, neurons[groups], sureness)


def label(rounds: Rounds) -> None:
    """Write each part's table "clusters"."""
    rounds.decide(_judge_neurons, "judged")
    if not rounds.now.work.exists("numbered"):
        rounds.runner.call(_number, rounds.now)
    rounds.each_part("label", _label, rounds.now.work / "labelled")


def label_nothing(store: Store) -> None:
    """For a stack without supervoxels."""
    colours, none = Graph.of(store.parts.read("graph", 0)).colours, np.empty(0)
    table = {"neuron": none.astype(int), "confidence": none, "share": none, "colour": colours}
    store.parts.write("clusters", 0, table)


def _judge_neurons(region: Block, round_: Round) -> Table:
    """Of the pieces of this level. Confidence and share are per unit of a sum."""
    names, pieces = round_.pieces(region)
    f1 = share = purity = voxels = pieces.voxels
    if len(names):
        _, f1, share, purity = quality_of(pieces, round_.stats(), round_.judge)
    found = {"name": names, "voxels": voxels, "purity": purity}
    found |= {"confidence": f1 * voxels / pieces.table["certainty"], "share": share / voxels}
    return chosen(found, pieces.table["most_beyond"] == 0)


def _number(round_: Round) -> None:
    """Number the neurons from 1 by falling size. Only here are all of them in view."""
    found, count = stacked(round_.all_decided("judged")), round_.settings.neurons
    voxels = found["voxels"]
    if count and 0 < len(voxels) < count:
        round_.store.warn("cluster", f"Only {len(voxels)} of {count} neurons could be told apart.")
    neurons = 1 + np.argsort(np.argsort(-voxels, kind="stable"))
    tangled = (found["purity"] < LEAST_PURITY) & (voxels > NOTABLE * voxels.sum())
    if tangled.any():
        round_.store.warn(
            "cluster",
            "These labels seem to be tangles of several neurons of one colour: "
            f"{', '.join(map(str, np.sort(neurons[tangled])))}. Seeds or a split can part them.",
        )
    for each in round_.at_each_level():
        for region, table in enumerate(each.tables("judged").tables()):
            own, neurons = np.split(neurons, [len(table["name"])])
            kept = {name: table[name] for name in ("name", "confidence", "share")}
            each.tables("neurons").write_table(region, kept | {"neuron": own})
    round_.work.write_bytes("numbered", b"")


def _label(box: Block, round_: Round) -> None:
    parts, stats = round_.store.parts, round_.stats()
    state, table = round_.states.read_table(box.index), round_.described.read_table(box.index)
    found = by_name(round_.decided("neurons", box.index), state["piece"], 0)
    found["confidence"] = (found["confidence"] * certainty(state["sureness"])).clip(max=1)
    found["share"] = found["share"] * table["voxels"]
    # For painting: the colour that each supervoxel's neuron has around it.
    pairs = round_.links.read_table(box.index)["pairs"] - parts.firsts[box.index]
    single = Pieces(table, pairs[pairs[:, 1] < len(state["piece"])], {})
    fading = fading_at(single.rods.centre, stats.fading, stats.middle)
    found["colour"] = Stretches.of(single, state["piece"]).rods.colour * fading
    found |= {name: found[name].astype(np.float32) for name in ("confidence", "share", "colour")}
    parts.write("clusters", box.index, found)
