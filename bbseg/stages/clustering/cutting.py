"""The distributed spectral step. Parts send each piece's supervoxels to the task that cuts it."""

from functools import partial

import numpy as np

from bbseg.graph.neurons import parting
from bbseg.graph.neurons.count import forced_cuts
from bbseg.graph.neurons.joining import by_network
from bbseg.graph.neurons.pieces import Links
from bbseg.graph.neurons.states import Turn
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.tables import Graph
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.kernels.columns import rows_by_group, stacked
from bbseg.kernels.groups import count_of, sums
from bbseg.stages.clustering.turns import Step, Turns
from bbseg.stages.tissue import read_links, read_setting

# A stack's pieces are cut in about this many tasks, each with supervoxels within these limits.
TASKS, TASK_SUPERVOXELS = 8, (10_000, 50_000)
# A larger piece is a tangle that a few cuts would not mend, and that no task should hold.
MOST_SUPERVOXELS = 500_000
SIZES = ("voxels", "supervoxels")


def cut_seams(turns: Turns) -> None:
    for _ in range(parting.ROUNDS):
        if not _turn(turns, forced=False):
            break


def cut_to_count(turns: Turns) -> None:
    """Cut the likeliest pieces until there are enough, or none has two reliable halves."""
    count = turns.step.settings.neurons or 0
    while count and 0 < turns.ask(_piece_count) < count and _turn(turns, forced=True):
        pass


def _turn(turns: Turns, forced: bool) -> bool:
    """Returns whether any piece was cut."""
    work, before = turns.step.work, turns.ask(_piece_count)
    turns.decide(partial(_share_out, forced=forced), "batches")
    batches = [Block(k, (), ()) for k in range(turns.ask(_batch_count))]
    if not batches:
        work.remove("batches.npz")  # the next turn has this one's number
        return False
    turns.each_part("send", _send, work / "sent")
    turns.runner.map_blocks("cut", _cut, batches, work / "cuts", turns.step)
    turns.decide(partial(_choose, forced=forced))
    turns.follow()
    return bool(turns.ask(_piece_count) > before)


def _piece_count(step: Step) -> int:
    return len(step.previous["voxels"])


def _batch_count(step: Step) -> int:
    return count_of(step.work.read_table("batches")["batch"])


def _share_out(step: Step, forced: bool) -> Table:
    """Each piece's batch, or -1. Neighbouring pieces have like names, and so share a batch."""
    previous = step.previous
    tried = (previous["supervoxels"] > 1) & (previous["supervoxels"] <= MOST_SUPERVOXELS)
    if not forced:
        tried &= previous["voxels"] >= parting.LEAST_SIZES * step.how.reliable_voxels
        tried &= previous.get("halved", True)
    sizes = previous["supervoxels"][tried]
    batch, each = np.full(len(tried), -1), np.clip(sizes.sum() / TASKS, *TASK_SUPERVOXELS)
    batch[tried] = np.unique((sizes.cumsum() - sizes) // each, return_inverse=True)[1]
    return {"batch": batch}


def _send(box: Block, step: Step) -> None:
    store, labels = step.store, step.state(box.index).labels
    graph, links = Graph.of(store.parts.read("graph", box.index)), read_links(store, box.index)
    first = store.parts.firsts[box.index]
    batch = np.append(step.work.read_table("batches")["batch"], -1)[labels]
    lower, upper = (links.pairs - first).T
    inner = (upper >= len(labels)) | (labels[lower] == labels.take(upper, mode="clip"))
    link_rows = rows_by_group(np.where(inner, batch[lower], -1))
    for number, rows in rows_by_group(batch).items():
        own = links.chosen(link_rows.get(number, np.empty(0, int)))
        table = graph.nodes(rows) | own._asdict() | {"node": first + rows, "piece": labels[rows]}
        (step.work / f"mail/{number}").write_table(box.index, table)


def _cut(batch: Block, step: Step) -> Table:
    store, mail = step.store, stacked((step.work / f"mail/{batch.index}").tables())
    tissue = Tissue.of(Graph.of_nodes(mail), read_setting(store, step.how))
    links = Links(*(mail[name] for name in Links._fields)).among(mail["node"])
    pieces, labels = np.unique(mail["piece"], return_inverse=True)
    sides = parting.seams_of(tissue, labels, links)
    smaller, odds = parting.best_cuts(tissue, labels, links, sides, by_network)
    nodes = mail["node"][smaller]
    for part, at in store.parts.holding(nodes + 1).items():
        rows = nodes[at] - store.parts.firsts[part]
        (step.work / f"halves/{part}").write_table(batch.index, {"rows": rows})
    return {
        "piece": pieces,
        "odds": odds,
        "voxels": sums(labels, tissue.graph.voxels * smaller, len(pieces)),
        "supervoxels": sums(labels, smaller, len(pieces)),
    }


def _choose(step: Step, forced: bool) -> Table:
    previous, found = step.previous, stacked((step.work / "cuts").tables())
    count = len(previous["voxels"])
    odds = np.full(count, np.inf)
    odds[found["piece"]] = found["odds"]
    half = {name: sums(found["piece"], found[name], count) for name in SIZES}
    if forced:
        cut = forced_cuts(
            odds, half["voxels"], step.settings.neurons or 0, step.how.reliable_voxels
        )
    else:
        cut = odds < 0
    sizes = {n: np.append(previous[n] - cut * half[n], half[n][cut]) for n in SIZES}
    return Turn.cutting(odds, cut)._asdict() | sizes | {"halved": np.append(cut, cut[cut])}
