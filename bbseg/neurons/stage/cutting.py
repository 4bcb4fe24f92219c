"""Cutting neurons up to a given count. Parts send each one's supervoxels to a task that cuts it."""

from functools import partial

import numpy as np

from bbseg.files.folder import Table
from bbseg.grid import Block
from bbseg.kernels.columns import chosen, rows_by_group, stacked
from bbseg.kernels.groups import sums
from bbseg.neurons.cutting import best_cuts, seams_of
from bbseg.neurons.joining import SMALL_FIRST
from bbseg.neurons.pieces import link_sums, share_of_pieces, whole_pieces
from bbseg.neurons.stage.rounds import Round, Rounds, by_name

# A stack's pieces are cut in about this many tasks, each with supervoxels within these limits.
TASKS, TASK_SUPERVOXELS = 8, (10_000, 50_000)
# A larger piece is a tangle that a few cuts would not mend, and that no task should hold.
MOST_SUPERVOXELS = 500_000


def cut_seams(rounds: Rounds, count: int) -> bool:
    """A round of the likeliest cuts, if there are under `count` pieces. Returns whether it cut."""
    round_, runner = rounds.now, rounds.runner
    rounds.decide(partial(_share_out, count=count), "batches")
    rounds.each_part("send", _send, round_.work / "sent")
    runner.map_blocks("cut", _cut, runner.call(_batches, round_), round_.work / "cuts", round_)
    rounds.decide(partial(_choose, count=count), "chosen")
    rounds.follow(_follow)
    return any(len(table["name"]) for table in round_.all_decided("chosen"))


def _share_out(region: Block, round_: Round, count: int) -> Table:
    """The batch of each piece that is tried, named after its first piece.

    Neighbouring pieces have like names, and so share a batch.
    """
    names, pieces = round_.pieces(region)
    sizes = pieces.table["supervoxels"]
    tried = (len(names) < count) & (sizes > 1) & (sizes <= MOST_SUPERVOXELS)
    batch, each = np.full(len(names), -1), np.clip(sizes[tried].sum() / TASKS, *TASK_SUPERVOXELS)
    numbers = (sizes[tried].cumsum() - sizes[tried]) // each
    batch[tried] = names[tried][np.searchsorted(numbers, numbers)]
    return {"name": names, "batch": batch}


def _batches(round_: Round) -> list[Block]:
    """As tasks, with only an index."""
    return [Block(k, (), ()) for table in round_.all_decided("batches") for k in _named_in(table)]


def _named_in(batches: Table) -> list[int]:
    return list(np.unique(batches["batch"][batches["batch"] >= 0]).tolist())


def _send(box: Block, round_: Round) -> None:
    parts = round_.store.parts
    names, links = round_.states.read_table(box.index)["piece"], round_.links.read_table(box.index)
    table = round_.described.read_table(box.index) | {"piece": names}
    batch = by_name(round_.decided("batches", box.index), names, -1)["batch"]
    link_rows = rows_by_group(batch[links["pairs"][:, 0] - parts.firsts[box.index]])
    for number, rows in rows_by_group(batch).items():
        own, ids = chosen(links, link_rows.get(number, rows[:0])), parts.firsts[box.index] + rows
        mail = share_of_pieces(chosen(table, rows), ids, link_sums(own), own["pairs"])
        (round_.work / f"mail/{number}").write_table(box.index, mail)


def _cut(batch: Block, round_: Round) -> Table:
    """Returns each piece's best cut, and tells the parts which half their supervoxels are in."""
    ids, single = whole_pieces((round_.work / f"mail/{batch.index}").tables())
    names, labels = np.unique(single.table.pop("piece").astype(np.int64), return_inverse=True)
    smaller, odds = best_cuts(
        single, labels, seams_of(single, labels), round_.stats(), round_.judge
    )
    _, firsts, halves = np.unique(2 * labels + smaller, return_index=True, return_inverse=True)
    found = {
        "id": ids,
        "half": ids[firsts][halves],
        "odds": np.where(smaller, odds[labels], np.inf),
    }
    for part, at in round_.store.parts.holding(ids + 1).items():
        (round_.work / f"halves/{part}").write_table(batch.index, chosen(found, at))
    return {
        "name": names,
        "odds": odds,
        "voxels": sums(labels, single.voxels * smaller, len(names)),
    }


def _choose(region: Block, round_: Round, count: int) -> Table:
    """The names of the pieces to cut."""
    none = {"name": np.empty(0, int), "odds": np.empty(0), "voxels": np.empty(0)}
    batches = round_.tables("batches").read_table(region.index)
    cuts = stacked([none, *map((round_.work / "cuts").read_table, _named_in(batches))])
    cuts = chosen(cuts, cuts["voxels"] >= round_.stats().sizes.reliable_voxels)
    order = np.argsort(cuts["odds"] - SMALL_FIRST * np.log(cuts["voxels"]), kind="stable")
    lacking = count - len(batches["name"])
    return {"name": cuts["name"][order[: max(lacking // 2, 1)]]}


def _follow(box: Block, round_: Round) -> Table:
    state = round_.states.read_table(box.index)
    names = stacked(round_.decided("chosen", box.index))["name"]
    piece, sureness, cut = state["piece"], state["sureness"], np.isin(state["piece"], names)
    for halves in (round_.work / f"halves/{box.index}").tables():
        rows = halves["id"] - round_.store.parts.firsts[box.index]
        piece[rows] = np.where(cut[rows], halves["half"], piece[rows])
        # A seam that stays casts doubt on what lies beyond it.
        sureness[rows] = np.where(
            cut[rows], sureness[rows], np.minimum(sureness[rows], halves["odds"])
        )
    return state
