"""Making edits. An edit is confirmed once it is in the log; the voxels and the report follow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from bbseg.errors import BbsegError, DamagedError, MissingError, StorageError
from bbseg.files.retries import RESUME
from bbseg.proofreading import changes, staleness
from bbseg.proofreading.actions import Planner
from bbseg.proofreading.damage import find_damage, repair
from bbseg.proofreading.plans import Plan
from bbseg.proofreading.repaint import redraw, repaint
from bbseg.proofreading.replay import remember, translate
from bbseg.proofreading.request import ANSWERS, DRAWINGS, MARKS, Request
from bbseg.proofreading.stored_graph import Finished
from bbseg.store import contents
from bbseg.store.edit_log import CHANGES, LOG, Log, Step
from bbseg.store.frame import frame_of
from bbseg.store.layout import Store
from bbseg.store.lock import locked
from bbseg.trees import drawings
from bbseg.workers.runner import Runner
from bbseg.workers.tasks import known_causes

Line = dict[str, Any]


class AfterEditError(StorageError):
    """Something failed after an edit had been logged, and the user must not make it twice."""


class Session:
    """For the holder of the result's lock. One thread may `paint` while another edits."""

    def __init__(self, store: Store, runner: Runner | None = None) -> None:
        self.store, self.runner = store, runner or Runner()
        self._writing, self._table = threading.RLock(), store.supervoxels()
        self._logged = ""  # what to say of the user's last edit, from when it may be in the log

    @cached_property
    def graph(self) -> Finished:
        return Finished(self.store)

    def apply(self, request: Request, command: str) -> str:
        """Make an edit in the table, log it under the name `command`, and say what it did."""
        self._logged, log = "", self.recover()
        self._table.checked_ids(request.named)
        plan = self._plan(log, request)
        if not (plan.moved.any() or request.action in ("seeds", *ANSWERS, *MARKS, *DRAWINGS)):
            raise BbsegError(f"Nothing to do: the labels are already as {command} asks.")
        asked = {"request": asdict(request), "landmarks": remember(self.store, request, plan)}
        asked["frame"] = frame_of(self.store.record())
        time = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
        entry = {"command": command, "time": time, "action": request.action}
        if not self.store.root.exists(LOG):  # from here on, a result without one has lost it
            self.store.root.write_json(LOG, {})
        return self._confirm(log, {"add": entry, "asked": asked} | self._line(plan), plan.outcome)

    def preview(self, request: Request) -> Plan:
        """What an edit would do."""
        return self._plan(self.recover(), request)

    def undo(self) -> str:
        """Take the last edit out of the table and the log."""
        self._logged, log = "", self.recover()
        if not log.entries:
            raise BbsegError("There is no edit to undo.")
        entry, line = log.entries[-1], {"undo": True, "labels": log.labels}
        if entry.state != "applied":
            said = f"Dropped {entry.command}, which had been set aside. The labels are unchanged."
            return self._confirm(log, line, said)
        if entry.change:
            step = Step(log.labels, entry.change, "before")
            labels = self._table.fingerprint(changes.read(self.store, step).rows)
            line |= {"step": step, "labels": labels}
        return self._confirm(log, line, f"Undid {entry.command}.")

    def recover(self, rerun: bool = False) -> Log:
        """Bring the table into line with the log. Only after a `rerun` may the labels be new."""
        log = Log.read(self.store.root)
        if not log.labels:
            return log
        if not log.fits(labels := self._table.fingerprint()):
            if not rerun:
                raise log.misfit()
            self._write(log, {"restart": True, "labels": labels})
        elif step := log.step_from(labels):
            with self._writing:
                self._flag(change := changes.read(self.store, step))
                self._change(change)
                log.confirm()
        for row, entry in enumerate(log.entries):
            if entry.state == "waiting":
                self._write(log, self._replayed(log, row) | {"row": row})
        return log

    def paint(self) -> None:
        """Bring the label images into line with the table."""
        with self.after_edit():
            with self._writing:
                names, start, stop = staleness.unpainted(self.store)
                # An edit that is logged, but has not reached the table, must keep its note.
                if names and Log.read(self.store.root).step_from(self._table.fingerprint()):
                    self.recover()
            if names:
                written = repaint(self.runner, self.store, start, stop)
                with self._writing:
                    contents.refresh(self.store.root, written)
                    staleness.painted(self.store, names)

    @contextmanager
    def after_edit(self) -> Iterator[None]:
        """An error in here says so if the last edit is in the log."""
        try:
            with known_causes():
                yield
        except BbsegError as error:
            if not self._logged or isinstance(error, AfterEditError):
                raise
            cause = str(error).replace(RESUME, "`bbseg report` or any other command completes it")
            raise AfterEditError(f"{self._logged} Then this went wrong: {cause}") from error

    def _replayed(self, log: Log, row: int) -> Line:
        entry = log.entries[row]
        # On the very labels that it has been made on, an edit does exactly what it did.
        if line := entry.history.get(log.labels):
            with suppress(MissingError, DamagedError):
                if "step" in line:
                    changes.read(self.store, Step(*line["step"]))
                if drawing := line["made"].get("drawing"):
                    drawings.read(self.store, drawing)
                return {name: line[name] for name in ("labels", "made", "step") if name in line}
        try:
            return self._line(self._plan(log, translate(self.store, entry)))
        except StorageError:
            raise
        except BbsegError as error:
            return {"labels": log.labels, "made": {"state": "set aside", "outcome": str(error)}}

    def _plan(self, log: Log, request: Request) -> Plan:
        return Planner(self.store, self._table, self.graph, log, self.runner).plan(request)

    def _line(self, plan: Plan) -> Line:
        """For the log. The rows that change are stored on the way."""
        change, before = changes.of_plan(plan), self._table.fingerprint()
        made = {"state": "applied", "outcome": plan.outcome, "subjects": list(plan.subjects)}
        made |= {"changed": plan.changed, "change": ""}
        if plan.drawing:
            made["drawing"] = drawings.write(self.store, plan.drawing)
        if not len(change["supervoxel"]):
            return {"labels": before, "made": made}
        after = self._table.fingerprint(changes.side_of(change, "after").rows)
        name = made["change"] = f"{before}-{after}"
        (self.store.root / CHANGES).write_table(name, change)
        return {"labels": after, "made": made, "step": Step(before, name, "after")}

    def _confirm(self, log: Log, line: Line, outcome: str) -> str:
        """`_write`, for an edit that a user is waiting for."""
        earlier, made = len(log.data), f"The edit was made, so do not repeat it. {outcome}"
        with self.after_edit():
            try:
                self._write(log, line)
            finally:
                if len(log.data) == earlier:  # a write that has failed may still have left its line
                    self._logged = "The edit may have been made: `bbseg edit RESULT` lists all."
                    log = Log.read(self.store.root)
                self._logged = made if len(log.data) > earlier else ""
        return outcome

    def _write(self, log: Log, line: Line) -> None:
        """The log names a change before any of it is written, and writing it twice does no harm,
        so whichever command comes next can finish the work of one that was killed."""
        change = changes.read(self.store, Step(*line["step"])) if "step" in line else None
        with self._writing:
            staleness.flag_report(self.store)
            if change:
                self._flag(change)
            log.append(line)
            if change:
                self._change(change)
            log.confirm()

    def _flag(self, change: changes.Change) -> None:
        staleness.flag_labels(self.store, self._table.rows(change.moved), change.voxels)

    def _change(self, change: changes.Change) -> None:
        """The table comes last, since it tells whether all this has been done."""
        if len(change.voxels):
            contents.refresh(self.store.root, redraw(self.store, change.voxels, change.owners))
        self._table.change(change.rows)


@contextmanager
def editing(store: Store, runner: Runner | None = None) -> Iterator[Session]:
    """Hold the lock for some edits, and then paint them."""
    with known_causes(), locked(store.root):
        store.check_current()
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


def after_rerun(runner: Runner, store: Store) -> list[str]:
    """Make the logged edits again if the labels are new. Warn of each that no longer fits."""
    session = Session(store, runner)
    log = session.recover(rerun=True)
    session.paint()
    return log.warnings()
