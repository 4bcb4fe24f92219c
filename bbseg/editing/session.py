"""Making edits. An edit is confirmed once it is in the log; the voxels and the report follow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from bbseg.editing import changes, staleness
from bbseg.editing.actions import Plan, Planner
from bbseg.editing.damage import check_repairable, find_damage, repair, without_painting
from bbseg.editing.replay import remember, translate
from bbseg.editing.request import ANSWERS, MARKS, Request
from bbseg.errors import BbsegError, StorageError
from bbseg.execution.runner import Runner
from bbseg.execution.tasks import known_causes
from bbseg.io import contents
from bbseg.io.edit_log import LOG, Entry, Log
from bbseg.io.lock import locked
from bbseg.io.store import REPORT, Store, open_store
from bbseg.stages.finished import Finished
from bbseg.stages.repaint import repaint


class Session:
    """For the holder of the result's lock. One thread may `paint` while another edits."""

    def __init__(self, store: Store, runner: Runner | None = None) -> None:
        self.store, self.runner = store, runner or Runner()
        self._writing, self._table = threading.RLock(), store.supervoxels()

    @cached_property
    def graph(self) -> Finished:
        return Finished(self.store)

    def apply(self, request: Request, command: str) -> str:
        """Make an edit in the table, log it under the name `command`, and say what it did."""
        log = self.recover()
        self._table.checked_ids(request.named)
        plan = self._plan(log, request)
        if not (plan.moved.any() or request.action in ("seeds", *ANSWERS, *MARKS)):
            raise BbsegError(f"Nothing to do: the labels are already as {command} asks.")
        landmarks = remember(self.store, request, plan)
        time = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
        log.entries.append(Entry(command, time, asdict(request), landmarks))
        self._make(log, len(log.entries) - 1, plan)
        return plan.outcome

    def undo(self) -> str:
        """Take the last edit out of the table and the log."""
        log = self.recover()
        if not log.entries:
            raise BbsegError("There is no edit to undo.")
        entry = log.entries.pop()
        if entry.state == "applied":
            self._write(log, len(log.entries), "before")
            return f"Undid {entry.command}."
        staleness.flag_report(self.store)
        log.write()
        return f"Dropped {entry.command}, which had been set aside. The labels are unchanged."

    def recover(self) -> Log:
        """Bring the table into line with the log, whatever was interrupted or run again."""
        log = Log.read(self.store.root)
        if not log.entries and not log.pending:
            return log
        labels = self._table.fingerprint()
        if log.pending and labels in (log.labels, log.pending["labels"]):
            self._write(log, log.pending["row"], log.pending["side"])
        elif labels != log.labels:
            for entry in log.entries:
                entry.state, entry.highest_id = "waiting", 0
            log.labels, log.pending = labels, None
            log.write()
        for row, entry in enumerate(log.entries):
            if entry.state == "waiting":
                self._replay(log, row)
        return log

    def paint(self) -> None:
        """Bring the label images into line with the table."""
        with self._writing:
            names, start, stop = staleness.unpainted(self.store)
        if names:
            written = repaint(self.runner, self.store, start, stop)
            with self._writing:
                contents.refresh(self.store.root, written)
                staleness.painted(self.store, names)

    def _replay(self, log: Log, row: int) -> None:
        entry = log.entries[row]
        try:
            plan = self._plan(log, translate(self.store, entry))
        except StorageError:
            raise
        except BbsegError as error:
            entry.state, entry.outcome = "set aside", str(error)
            staleness.flag_report(self.store)
            log.write()
            return
        self._make(log, row, plan)

    def _plan(self, log: Log, request: Request) -> Plan:
        table = self._table
        highest = max([table.highest_neuron, *(entry.highest_id for entry in log.entries)])
        return Planner(self.store, table, self.graph, log.answers(), highest + 1).plan(request)

    def _make(self, log: Log, row: int, plan: Plan) -> None:
        with self._writing:  # from here on, a result without a log has lost it
            if not self.store.root.exists(LOG):
                Log(self.store.root).write()
            contents.refresh(self.store.root, [LOG])
        changes.save(self.store, row, plan)
        entry, changed = (
            log.entries[row],
            np.append(plan.rows["neuron"][plan.moved], plan.neuron[plan.moved]),
        )
        entry.state, entry.outcome, entry.subjects = "applied", plan.outcome, list(plan.subjects)
        entry.changed = np.setdiff1d(changed, [0]).tolist()
        entry.highest_id = max(entry.changed, default=0)
        self._write(log, row, "after")

    def _write(self, log: Log, row: int, side: str) -> None:
        """Make the table as it was "before" or "after" the edit in `row`.

        The log names the change before any of it is written, and writing it twice does no harm,
        so whichever command comes next can finish the work of one that was killed.
        """
        table, change = self._table, changes.read(self.store, row, side)
        with self._writing:
            staleness.flag_report(self.store)
            staleness.flag_labels(self.store, table.rows(change["id"]))
            log.pending = {"row": row, "side": side, "labels": table.fingerprint()}
            log.labels = table.fingerprint(change)
            log.write()
            table.change(change)
            log.pending = None
            log.write()


@contextmanager
def editing(store: Store, runner: Runner | None = None) -> Iterator[Session]:
    """Hold the lock for some edits, and then paint them."""
    with known_causes(), locked(store.root):
        open_store(store.root.url)  # a rerun may have begun since it was opened
        repair(store, find_damage(store))
        session = Session(store, runner)
        session.recover()
        try:
            yield session
        except StorageError:  # the table may be half changed; the next command completes the edit
            raise
        except BbsegError:
            session.paint()
            raise
        session.paint()


def settle(store: Store) -> Store:
    """Complete any edit that was cut short. Takes the lock if there is one."""
    if Log.read(store.root).unfinished:
        try:
            with editing(store):
                pass
        except BbsegError as error:
            raise BbsegError(f"The labels do not show the last edit yet. {error}") from error
    return store


def open_settled(location: str | Path) -> Store:
    """A finished result that is whole, and whose labels show every edit."""
    return settle(open_whole(location))


def open_whole(location: str | Path) -> Store:
    """A finished result, with any lost file made again. Raises if one cannot be."""
    store = open_store(location)
    # The second look is for an edit that another process finished during the first.
    if _lost(store) and (damage := _lost(store)):
        check_repairable(store, damage)
        try:
            with editing(store):
                pass
        except BbsegError as error:
            found = contents.described(store.root, damage)
            raise BbsegError(f"{found} That could not be repaired. {error}") from error
    return store


def _lost(store: Store) -> contents.Damage:
    """Nothing needs the report."""
    damage = without_painting(store, find_damage(store))
    return {name: fault for name, fault in damage.items() if name != REPORT}


def after_rerun(runner: Runner, store: Store) -> list[str]:
    """Make the logged edits again if the labels are new. Warn of each that no longer fits."""
    session = Session(store, runner)
    log = session.recover()
    session.paint()
    return log.warnings()
