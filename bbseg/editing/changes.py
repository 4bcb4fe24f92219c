"""Writing a change of neurons to the table, the blocks it touches and their pyramids.

The log names a change before any of it is written, and writing it twice does no harm, so
whichever command comes next can finish the work of one that was killed.
"""

import numpy as np

from bbseg.editing.actions import Plan
from bbseg.errors import BbsegError
from bbseg.execution.runner import Runner
from bbseg.graph.summary import summarise
from bbseg.io.edit_log import Log, fingerprint
from bbseg.io.folder import Folder, Table
from bbseg.io.ome import write_label_colours
from bbseg.io.store import NEURONS, Store
from bbseg.stages.masks import Part, parts
from bbseg.stages.pyramids import refresh

COLUMNS = ("neuron", "confidence")


def _changes(store: Store) -> Folder:
    """For each applied edit, by its row in the log, the table's rows before and after it."""
    return store.root / "bbseg/edits"


def save_change(store: Store, row: int, table: Table, plan: Plan) -> None:
    after = {name: getattr(plan, name).astype(table[name].dtype) for name in COLUMNS}
    ids = np.flatnonzero(np.any([after[name] != table[name] for name in COLUMNS], axis=0))
    change = {"supervoxel": ids, "decided": np.flatnonzero(plan.decided)}
    for name in COLUMNS:
        change |= {f"{name}_before": table[name][ids], f"{name}_after": after[name][ids]}
    _changes(store).write_table(row, change)


def _read_change(store: Store, row: int) -> Table:
    if not _changes(store).exists(f"{row}.npz"):
        raise BbsegError(
            f"{_changes(store).url}/{row}.npz, the record of edit {row + 1}, is missing. "
            "Restore it from a copy of the result."
        )
    return _changes(store).read_table(row)


def decided(store: Store, log: Log, count: int) -> np.ndarray:
    """Which of `count` supervoxels the applied edits placed."""
    marked = np.zeros(count, bool)
    for row, entry in enumerate(log.entries):
        if entry.state == "applied":
            change = _read_change(store, row)
            marked[change["supervoxel"]] = False
            marked[change["decided"]] = True
    return marked


def announce(store: Store, log: Log, table: Table, row: int, side: str) -> None:
    """Log that the table is to become as it was "before" or "after" the edit in `row`."""
    log.pending = {"row": row, "side": side, "labels": fingerprint(table)}
    log.labels = fingerprint(_changed(table, _read_change(store, row), side))
    log.write()


def _changed(table: Table, change: Table, side: str) -> Table:
    table = table | {name: table[name].copy() for name in COLUMNS}
    for name in COLUMNS:
        table[name][change["supervoxel"]] = change[f"{name}_{side}"]
    return table


def write_change(runner: Runner, store: Store, row: int, side: str) -> None:
    change = _read_change(store, row)
    table = _changed(store.tables.read_table("supervoxels"), change, side)
    store.tables.write_table("supervoxels", table)
    neuron = table["neuron"]
    moved = np.zeros(len(neuron), bool)
    moved[change["supervoxel"]] = change["neuron_before"] != change["neuron_after"]
    places = store.tables.read_table("blocks")
    touched = list(parts(store.geometry.grid, places, neuron, moved, halo=0))
    for _ in runner.map("repaint", _repaint, touched, store):
        pass
    refresh(runner, store, "neurons", [part.block for part in touched])
    write_label_colours(store, summarise(table)["neuron"])


def _repaint(part: Part, store: Store) -> None:
    points, neurons = part.voxels(store, part.block, shared=False)
    array = store.root.writable_array(NEURONS)
    labels = np.asarray(array[part.block.region])
    labels[*points.T] = neurons
    array[part.block.region] = labels
