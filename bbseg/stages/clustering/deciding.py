"""The decisions that need every piece in view. Pieces are far fewer than supervoxels."""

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
from bbseg.kernels.columns import rows_of
from bbseg.stages.clustering.turns import Turn, Turns

# The odds down to which pieces join, one after the other. After the spectral step, only the last.
LIMITS = (3.0, 1.8, 0.8, 0.0)
# A piece is labelled from this chance of being neurite.
LEAST_NEURITE = 0.75
# A label is a tangle if less of it is one neuron. It is named if it has this share of all labels.
LEAST_PURITY, NOTABLE = 0.6, 0.05


def join_all(turn: Turn) -> Table:
    """Join across parts, and by colour."""
    names, pieces = turn.pieces()
    groups, sureness, _ = join(pieces, turn.facts(), turn.judge, LIMITS)
    return _joins(names, groups, sureness)


def keep_neurons(turn: Turn) -> Table:
    """Join what the cuts have set free, drop debris, and join down to a given count."""
    (names, pieces), facts = turn.pieces(), turn.facts()
    groups, sureness, pieces = join(pieces, facts, turn.judge, LIMITS[-1:])
    kept = pieces.voxels >= facts.sizes.least_neuron_voxels
    if kept.any():
        kept &= quality_of(pieces, facts, turn.judge).neurite > LEAST_NEURITE
    neurons = np.where(kept, np.cumsum(kept) - 1, -1)
    if count := turn.settings.neurons:
        fewer = joined_down_to(count, pieces.joined(neurons), facts, turn.judge)
        neurons = np.append(fewer, -1)[neurons]
    return _joins(names, neurons[groups], sureness)


def _joins(names: np.ndarray, groups: np.ndarray, sureness: np.ndarray) -> Table:
    _, firsts, rows = np.unique(groups, return_index=True, return_inverse=True)
    target = np.where(groups < 0, -1, names[firsts][rows])
    return {"name": names, "target": target, "sureness": sureness}


def label(turns: Turns) -> None:
    """Write each part's table "clusters"."""
    turns.decide(_judge_neurons, "neurons")
    turns.each_part("label", _label, turns.now.work / "labelled")


def label_nothing(store: Store) -> None:
    """For a stack without supervoxels."""
    colours, none = Graph.of(store.parts.read("graph", 0)).colours, np.empty(0)
    table = {"neuron": none.astype(int), "confidence": none, "share": none, "colour": colours}
    store.parts.write("clusters", 0, table)


def _judge_neurons(turn: Turn) -> Table:
    """Neurons are numbered from 1 by falling size. Confidence and share are per unit of a sum."""
    (names, pieces), facts, count = turn.pieces(), turn.facts(), turn.settings.neurons
    if not len(names):
        return dict.fromkeys(("name", "neuron", "confidence", "share"), names)
    if count and len(names) < count:
        turn.store.warn("cluster", f"Only {len(names)} of {count} neurons could be told apart.")
    # Questions and edits weigh rivals too.
    turn.store.tables.write_table("facts", facts.with_census(pieces.table).table())
    _, f1, share, purity = quality_of(pieces, facts, turn.judge)
    neurons = 1 + np.argsort(np.argsort(-pieces.voxels, kind="stable"))
    tangled = (purity < LEAST_PURITY) & (pieces.voxels > NOTABLE * pieces.voxels.sum())
    if tangled.any():
        turn.store.warn(
            "cluster",
            "These labels seem to be tangles of several neurons of one colour: "
            f"{', '.join(map(str, np.sort(neurons[tangled])))}. Seeds or a split can part them.",
        )
    return {
        "name": names,
        "neuron": neurons,
        "confidence": f1 * pieces.voxels / pieces.table["certainty"],
        "share": share / pieces.voxels,
    }


def _label(box: Block, turn: Turn) -> None:
    parts, facts, neurons = turn.store.parts, turn.facts(), turn.work.read_table("neurons")
    state, table = turn.states.read_table(box.index), turn.described.read_table(box.index)
    rows = rows_of(neurons.pop("name"), state["piece"])
    found = {name: np.append(column, 0)[rows] for name, column in neurons.items()}
    found["confidence"] = (found["confidence"] * certainty(state["sureness"])).clip(max=1)
    found["share"] = found["share"] * table["voxels"]
    # For painting: the colour that each supervoxel's neuron has around it.
    pairs = parts.read("links", box.index)["pairs"] - parts.firsts[box.index]
    single = Pieces(table, pairs[pairs[:, 1] < len(rows)], {})
    fading = fading_at(single.rods.centre, facts.fading, facts.middle)
    found["colour"] = Stretches.of(single, state["piece"]).rods.colour * fading
    parts.write("clusters", box.index, found)
