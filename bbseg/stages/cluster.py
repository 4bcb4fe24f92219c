"""Joining the supervoxels into neurons."""

import numpy as np

from bbseg.config import Clustering, Settings
from bbseg.execution.runner import Runner
from bbseg.graph.neurons import parting
from bbseg.graph.neurons.joining import State, by_network, first_pass, later_passes, plain_links
from bbseg.graph.neurons.labelling import Labelling, labelling_of, neurites
from bbseg.graph.neurons.tissue import learn_setting
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import Store
from bbseg.stages import paper_cut
from bbseg.stages.tissue import read_graph, read_links, read_tissue

# The large pieces are cut in a task for every so many supervoxels.
BATCH_SUPERVOXELS = 15_000


def run(runner: Runner, store: Store, settings: Settings) -> None:
    work, how = store.work("cluster"), settings.clustering
    supervoxels = runner.call(_learn, store, how)
    if not supervoxels:
        return
    if how.affinity == "paper" and paper_cut.run(runner, store, settings):
        runner.call(_label_cut, store, settings)
        return
    if not work.exists("pieces-0.npz"):
        runner.call(_join, store, how)
    batches = [Block(k, (), ()) for k in range(-(-supervoxels // BATCH_SUPERVOXELS))]
    for turn in range(parting.ROUNDS):
        runner.map_blocks(
            "cut", _find_seams, batches, work / f"seams-{turn}", store, how, turn, len(batches)
        )
        runner.call(_part, store, how, turn, len(batches))
    runner.call(_label_pieces, store, settings)


def _learn(store: Store, how: Clustering) -> int:
    """Keep the facts of the stack, and tell how many supervoxels it has."""
    graph = read_graph(store)
    if store.work("cluster").exists("pieces-0.npz"):
        return len(graph)
    if len(graph):
        packed = bool(store.tables.read_table("calibration")["packed"])
        store.tables.write_table(
            "setting", learn_setting(graph, graph.voxels.sum(), packed, how).table()
        )
    else:
        empty = Labelling(np.empty(0, int), np.empty(0), np.empty(0), graph.colours)
        store.tables.write_table("clusters", empty._asdict())
    return len(graph)


def _write_state(store: Store, turn: int, state: State, untried: np.ndarray) -> None:
    columns = {"labels": state.labels, "sureness": state.sureness, "seam": state.seam}
    store.work("cluster").write_table(f"pieces-{turn}", columns | {"untried": untried})


def _read_state(store: Store, turn: int) -> tuple[State, np.ndarray]:
    """After so many rounds of cuts, and the pieces that the next round is to try."""
    table = store.work("cluster").read_table(f"pieces-{turn}")
    untried = table.pop("untried")
    return State(**table, links=read_links(store)), untried


def _join(store: Store, how: Clustering) -> None:
    tissue = read_tissue(store, how)
    state = first_pass(tissue, by_network)
    tissue = tissue.with_fading(state.labels)
    state = later_passes(tissue, state, by_network)
    store.tables.write_table("setting", tissue.setting.table())
    store.tables.write_table("links", state.links._asdict())
    _write_state(store, 0, state, parting.large_pieces(tissue, state.labels))


def _find_seams(batch: Block, store: Store, how: Clustering, turn: int, batches: int) -> Table:
    (state, untried), tissue = _read_state(store, turn), read_tissue(store, how)
    sides = parting.seams_of(tissue, state.labels, state.links, untried[batch.index :: batches])
    return {"sides": np.flatnonzero(sides)}


def _part(store: Store, how: Clustering, turn: int, batches: int) -> None:
    tissue, found = read_tissue(store, how), store.work("cluster") / f"seams-{turn}"
    sides = np.zeros((parting.SEAMS, len(tissue)), bool)
    for batch in range(batches):
        sides.flat[found.read_table(batch)["sides"]] = True
    _write_state(
        store, turn + 1, *parting.part(tissue, _read_state(store, turn)[0], sides, by_network)
    )


def _label_pieces(store: Store, settings: Settings) -> None:
    tissue, state = read_tissue(store, settings.clustering), _read_state(store, parting.ROUNDS)[0]
    _conclude(
        store, settings, labelling_of(tissue, state, neurites(tissue, state, settings.neurons))
    )


def _label_cut(store: Store, settings: Settings) -> None:
    """The paper's labels get links too, for their confidence and for edits."""
    tissue = read_tissue(store, settings.clustering)
    state = State.unjoined(len(tissue), plain_links(tissue))
    store.tables.write_table("links", state.links._asdict())
    labels = store.work("cluster").read_table("cut")["labels"]
    _conclude(store, settings, labelling_of(tissue, state, labels))


def _conclude(store: Store, settings: Settings, labelling: Labelling) -> None:
    if settings.neurons and 0 < (found := labelling.neuron.max()) < settings.neurons:
        store.warn("cluster", f"Only {found} of {settings.neurons} neurons could be told apart.")
    store.tables.write_table("clusters", labelling._asdict())
