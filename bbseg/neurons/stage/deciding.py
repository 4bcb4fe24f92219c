"""The decisions that a region's task takes. Pieces are far fewer than supervoxels."""

import numpy as np

from bbseg.fibres.rods import Rods
from bbseg.files.folder import Table
from bbseg.graph.colour.fading import fading_at
from bbseg.graph.edges import adjacency
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.kernels.columns import chosen, stacked
from bbseg.neurons.cell_bodies import SMALLEST, likeness
from bbseg.neurons.joining import join, joined_down_to
from bbseg.neurons.quality import certainty, quality_of, worth_a_label
from bbseg.neurons.stage.rounds import Round, Rounds, by_name, joins
from bbseg.store.layout import Store
from bbseg.store.summary import LEAST_PURITY

# A neuron's colour at a supervoxel is a mean over so many links.
COLOUR_STEPS = 4
# A tangle is named in a warning if it has this share of all labels.
NOTABLE = 0.05


def find_neurons(region: Block, round_: Round) -> Table:
    """Join fibres into neurons, and drop debris."""
    (names, before), stats = round_.pieces(region), round_.stats()
    if stats.body:
        kept = (before.voxels >= SMALLEST * stats.body) | (before.table["most_beyond"] > 0)
        return joins(
            names, before, np.where(kept, kept.cumsum() - 1, -1), np.full(len(names), np.inf)
        )
    groups, sureness = join(before, stats, round_.judge)
    pieces = before.joined(groups)
    kept = pieces.voxels >= stats.sizes.least_neuron_voxels
    if kept.any():
        kept &= worth_a_label(pieces, quality_of(pieces, stats, round_.judge).neurite, stats)
    kept |= pieces.table["most_beyond"] > 0
    return joins(names, before, np.where(kept, np.cumsum(kept) - 1, -1)[groups], sureness)


def join_to_count(region: Block, round_: Round) -> Table:
    """Force the likeliest joins among finished neurons, until the given count is met."""
    (names, pieces), count = round_.pieces(region), round_.settings.neurons
    assert count
    groups = joined_down_to(count, pieces, round_.stats(), round_.judge)
    return joins(names, pieces, groups, np.full(len(names), np.inf))


def label(rounds: Rounds) -> None:
    """Write each part's table "clusters"."""
    rounds.decide(_judge_neurons, "judged")
    if not rounds.now.work.exists("numbered"):
        rounds.runner.call(_number, rounds.now)
    rounds.each_part("label", _label, rounds.now.work / "labelled")


def label_nothing(store: Store) -> None:
    """For a stack without supervoxels."""
    colours, none = Graph.of(store.parts.read("graph", 0)).colours, np.empty(0)
    table = {"neuron": none.astype(int), "confidence": none, "share": none, "purity": none}
    store.parts.write("clusters", 0, table | {"colour": colours})


def _judge_neurons(region: Block, round_: Round) -> Table:
    """Of the pieces of this level. Confidence and share are per unit of a sum."""
    names, pieces = round_.pieces(region)
    f1 = share = purity = voxels = pieces.voxels
    if (stats := round_.stats()).body:
        f1, share, purity = likeness(voxels, stats.body), np.ones(len(names)), np.ones(len(names))
    elif len(names):
        _, f1, share, purity = quality_of(pieces, stats, round_.judge)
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
            kept = {name: table[name] for name in ("name", "confidence", "share", "purity")}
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
    pairs = pairs[pairs[:, 1] < len(state["piece"])]
    near = adjacency(pairs[np.diff(state["piece"][pairs])[:, 0] == 0], len(state["piece"]))
    for _ in range(COLOUR_STEPS):
        table |= {name: table[name] + near @ table[name] for name in ("trust", "dye", "brightness")}
    rods = Rods(table)
    found["colour"] = rods.colour * fading_at(rods.centre, stats.fading, stats.middle)
    found |= {name: found[name].astype(np.float32) for name in found.keys() - {"neuron"}}
    parts.write("clusters", box.index, found)
