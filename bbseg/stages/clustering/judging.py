"""The decisions that need every piece in view. Pieces are far fewer than supervoxels."""

import numpy as np

from bbseg.graph.neurons.count import joined_down_to
from bbseg.graph.neurons.joining import REGIONAL, WHOLE, Joined, Pass, by_network, join
from bbseg.graph.neurons.labelling import Labelling, Neurons
from bbseg.graph.neurons.pieces import Pieces, whole_pieces
from bbseg.graph.neurons.states import Turn
from bbseg.graph.neurons.verdict import Verdict
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import Store
from bbseg.stages.clustering.turns import Step, Turns
from bbseg.stages.tissue import read_links, read_setting, read_tissue

# With so many parts, sure joins are made within each first. That leaves a quarter of the pieces
# and a tenth of the pairs for the task that has them all, but cannot see rivals in other parts.
MANY_PARTS = 16


def join_parts(turns: Turns) -> None:
    if len(turns.step.store.parts) >= MANY_PARTS:
        turns.sum_up()
        turns.advance("join", _join_within)
    turns.sum_up()
    turns.decide(_join)
    turns.follow()


def drop_debris(turns: Turns) -> None:
    """Also joins what is left down to a given count."""
    turns.sum_up()
    turns.decide(_choose_neurites)
    turns.follow()


def label(turns: Turns) -> None:
    """Write each part's table "clusters"."""
    turns.sum_up()
    turns.decide(_judge_neurons, "neurons")
    turns.each_part("label", _label, turns.step.work / "labelled")


def label_nothing(store: Store) -> None:
    colours = Graph.of(store.parts.read("graph", 0)).colours
    empty = Labelling(np.empty(0, int), np.empty(0), np.empty(0), colours)
    store.parts.write("clusters", 0, empty._asdict())


def _sizes(pieces: Pieces) -> Table:
    """Of the pieces after a turn, for the cuts that follow."""
    return {name: pieces.nodes[name] for name in ("voxels", "supervoxels")}


def _joined(step: Step, pieces: Pieces, how: Pass) -> Joined:
    start = Joined(np.arange(len(pieces)), np.full(len(pieces), np.inf), pieces)
    return join(read_setting(step.store, step.how), start, how, by_network)


def _join_within(box: Block, step: Step) -> Table:
    names, pieces = whole_pieces([(step.work / "sums").read_table(box.index)])
    labels, sureness, _ = _joined(step, pieces, REGIONAL)
    target = names[np.unique(labels, return_index=True)[1]][labels]
    state, turn = step.state(box.index), Turn.joining(names, target, sureness)
    return state.after(turn, np.zeros(len(state.labels), bool))._asdict()


def _join(step: Step) -> Table:
    names, pieces = step.pieces()
    labels, sureness, pieces = _joined(step, pieces, WHOLE)
    return Turn.joining(names, labels, sureness)._asdict() | _sizes(pieces)


def _verdict(step: Step) -> tuple[np.ndarray, Verdict]:
    (names, pieces), setting = step.pieces(), read_setting(step.store, step.how)
    return names, Verdict.on(setting, pieces, np.arange(len(names)), by_network)


def _choose_neurites(step: Step) -> Table:
    (names, verdict), setting = _verdict(step), read_setting(step.store, step.how)
    groups = verdict.neurites(setting.how.least_neuron_voxels)
    if count := step.settings.neurons:
        groups = np.append(joined_down_to(setting, verdict.pieces.joined(groups), count), -1)[
            groups
        ]
    turn = Turn.joining(names, groups, np.full(len(names), np.inf))
    return turn._asdict() | _sizes(verdict.pieces.joined(groups))


def _judge_neurons(step: Step) -> Table:
    neurons, count = Neurons.of(*_verdict(step)), step.settings.neurons
    if count and 0 < (found := len(neurons.names)) < count:
        step.store.warn("cluster", f"Only {found} of {count} neurons could be told apart.")
    return neurons._asdict()


def _label(box: Block, step: Step) -> None:
    store, part = step.store, box.index
    tissue, neurons = read_tissue(store, step.how, part), Neurons(**step.work.read_table("neurons"))
    links = read_links(store, part).among(store.parts.firsts[part] + np.arange(len(tissue)))
    labelling = Labelling.of(tissue, step.state(part), links, neurons)
    store.parts.write("clusters", part, labelling._asdict())
