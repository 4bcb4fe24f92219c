"""What the proofreading panel asks of the library. Its methods run off the window's thread."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from bbseg.errors import BbsegError
from bbseg.files.folder import Table
from bbseg.kernels.columns import chosen
from bbseg.output.report import page
from bbseg.proofreading.questions.asker import Asker
from bbseg.proofreading.request import Request, command_for
from bbseg.proofreading.session import Session, editing
from bbseg.proofreading.staleness import report_is_stale
from bbseg.store.edit_log import Log
from bbseg.store.layout import Store
from bbseg.store.masks import middles
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.workers.runner import Runner


class News(NamedTuple):
    """How things stand after an edit."""

    message: str
    table: Supervoxels
    neurons: (
        Table  # the summary, with the columns `checked` and `version`, which each change alters
    )
    drawings: tuple[str, ...]


class Editor:
    """Holds the result's lock from `open` to `close`, if it can have it."""

    def __init__(self, store: Store) -> None:
        self.store, self.asker, self.refusal = store, Asker(store), ""
        self._session: Session | None = None
        self._held = ExitStack()

    def open(self) -> News:
        try:
            self._session = self._held.enter_context(editing(self.store))
        except BbsegError as error:
            self.refusal = f"This result cannot be edited. {error}"
            log, labels = Log.read(self.store.root), self.store.supervoxels().fingerprint()
            if log.step_from(labels) or any(entry.state == "waiting" for entry in log.entries):
                self.refusal += " Its last edit is unfinished, and may not be shown."
        return self._news("")

    def edit(self, request: Request) -> News:
        return self._news(self._editor().apply(request, command_for(request)))

    def preview(self, request: Request) -> tuple[np.ndarray, str]:
        """A voxel of each supervoxel that an edit would move, and how much that is."""
        try:
            plan = self._editor().preview(request)
        except BbsegError:  # the edit itself will say why
            return np.empty((0, 3)), ""
        rows = chosen(plan.rows, plan.moved & (plan.rows["voxels"] > 0))
        share = rows["voxels"].sum() / max(plan.rows["voxels"].sum(), 1)
        action = "M would join" if request.action == "same" else "X would cut off"
        return middles(rows), f"{action} the dotted part, {share:.0%} of the whole." * bool(share)

    def undo(self) -> News:
        return self._news(self._editor().undo())

    def paint(self) -> None:
        if self._session:
            self._session.paint()

    def close(self) -> None:
        with self._held:
            self.paint()
            if self._session and report_is_stale(self.store):
                with self._session.after_edit():
                    page.build(Runner(), self.store)

    def _editor(self) -> Session:
        if self._session is None:
            raise BbsegError(self.refusal)
        return self._session

    def _news(self, message: str) -> News:
        table, log = self.store.supervoxels(), Log.read(self.store.root)
        neurons, versions = table.summary(), dict[int, int]()
        for entry in log.applied:
            for neuron in entry.changed:
                versions[neuron] = hash((versions.get(neuron), entry.change, entry.drawing))
        neurons["checked"] = np.isin(neurons["neuron"], [*log.checked()])
        neurons["version"] = np.array([versions.get(n, 0) for n in neurons["neuron"].tolist()], int)
        return News(message, table, neurons, tuple(e.drawing for e in log.applied if e.drawing))
