"""Proofreading: a log of edits that can be undone, and that a rerun makes again.

Except for `open_settled`, the caller holds the result's lock.
"""

from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from bbseg import report
from bbseg.editing import changes
from bbseg.editing.actions import Plan, Planner
from bbseg.editing.replay import remember, translate
from bbseg.editing.request import Request
from bbseg.errors import BbsegError
from bbseg.execution.runner import Runner
from bbseg.execution.tasks import known_causes
from bbseg.graph.summary import check_neurons
from bbseg.io.edit_log import Entry, Log, fingerprint
from bbseg.io.folder import Table
from bbseg.io.lock import locked
from bbseg.io.store import REPORT, Store, open_store


def open_settled(location: str | Path) -> Store:
    """A finished result, after completing any edit that was cut short. Takes the lock if so."""
    store = open_store(location)
    if Log.read(store.root).unfinished:
        with known_causes(), locked(store.root):
            recover(Runner(), store)
    return store


def apply(runner: Runner, store: Store, request: Request, command: str) -> str:
    """Make an edit, log it under the name `command`, and say what it did."""
    log = recover(runner, store)
    table = store.tables.read_table("supervoxels")
    check_neurons(table, request.named)
    plan = _plan(store, log, table, request)
    if request.action != "seeds" and np.array_equal(plan.neuron, table["neuron"]):
        raise BbsegError(f"Nothing to do: the labels are already as {command} asks.")
    landmarks = remember(store, table, request, plan.neuron)
    time = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    log.entries.append(Entry(command, time, asdict(request), landmarks))
    _begin(store, log, table, len(log.entries) - 1, plan)
    _finish(runner, store, log)
    return plan.outcome


def undo(runner: Runner, store: Store) -> str:
    """Take the last edit out of the labels and the log."""
    log = recover(runner, store)
    if not log.entries:
        raise BbsegError("There is no edit to undo.")
    entry = log.entries.pop()
    if entry.state == "applied":
        table = store.tables.read_table("supervoxels")
        changes.announce(store, log, table, len(log.entries), "before")
        _finish(runner, store, log)
        return f"Undid {entry.command}."
    log.write()
    report.build(runner, store)
    return f"Dropped {entry.command}, which had been set aside. The labels are unchanged."


def after_rerun(runner: Runner, store: Store) -> list[str]:
    """Make the logged edits again if the labels are new. Warn of each that no longer fits."""
    return recover(runner, store, with_report=False).warnings()


def recover(runner: Runner, store: Store, with_report: bool = True) -> Log:
    """Bring the labels into line with the log, whatever was interrupted or run again."""
    log = Log.read(store.root)
    if not log.entries and not log.pending:
        return log
    labels = fingerprint(store.tables.read_table("supervoxels"))
    if log.pending and labels in (log.labels, log.pending["labels"]):
        _finish(runner, store, log, with_report)
    elif labels != log.labels:
        for entry in log.entries:
            entry.state, entry.highest_id = "waiting", 0
        log.labels, log.pending = labels, None
        log.write()
    waiting = [row for row, entry in enumerate(log.entries) if entry.state == "waiting"]
    for row in waiting:
        _replay(runner, store, log, row)
    if waiting and with_report:
        report.build(runner, store)
    return log


def _replay(runner: Runner, store: Store, log: Log, row: int) -> None:
    entry, table = log.entries[row], store.tables.read_table("supervoxels")
    try:
        plan = _plan(store, log, table, translate(store, table, entry))
    except BbsegError as error:
        entry.state, entry.outcome = "set aside", str(error)
        log.write()
        return
    _begin(store, log, table, row, plan)
    _finish(runner, store, log, with_report=False)


def _plan(store: Store, log: Log, table: Table, request: Request) -> Plan:
    highest = max([int(table["neuron"].max()), *(entry.highest_id for entry in log.entries)])
    decided = changes.decided(store, log, len(table["neuron"]))
    return Planner(store, table, decided, highest + 1).plan(request)


def _begin(store: Store, log: Log, table: Table, row: int, plan: Plan) -> None:
    changes.save_change(store, row, table, plan)
    entry = log.entries[row]
    entry.state, entry.outcome = "applied", plan.outcome
    entry.highest_id = int(max(table["neuron"].max(), plan.neuron.max()))
    changes.announce(store, log, table, row, "after")


def _finish(runner: Runner, store: Store, log: Log, with_report: bool = True) -> None:
    assert log.pending is not None
    changes.write_change(runner, store, log.pending["row"], log.pending["side"])
    log.pending = None
    try:
        if with_report:
            report.build(runner, store)
    except Exception:
        # A report that cannot be built must not hold up every later command, nor stay stale.
        store.root.remove(REPORT)
        log.write()
        raise
    log.write()
