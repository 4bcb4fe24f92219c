"""The stored log of proofreading edits: lines of JSON with checksums, which are only added to.

Each line says how the entries change, and gives the fingerprint of the table of supervoxels
afterwards. The table is changed after the line is written, so it is at most one `Step` behind.
"""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from bbseg.errors import DamagedError, MissingError
from bbseg.files import seals
from bbseg.files.folder import Folder
from bbseg.store import older_formats
from bbseg.store.supervoxel_table import Supervoxels

LOG = "bbseg/edits.json"
CHANGES = "bbseg/edits"
UNPAINTED = "bbseg/edits/unpainted"
# The length and checksum of the log as the table last saw it. An older copy falls short of that.
LOGGED = "bbseg/tables/logged.json"
NO_HISTORY = (
    "Restore the log that belongs to these labels. Or, to keep them as they are without their "
    "history, make it a file that holds only {}."
)
_START, _START_BYTES, _ASKED = b'{"checksum": "%s", ', 25, b', "asked": '


class Step(NamedTuple):
    """A change of the table."""

    before: str  # its fingerprint
    change: str  # the name of the table of changed rows
    side: Literal["before", "after"]  # which of their values it gets


@dataclass
class Entry:
    """One edit, and what came of it in the present labels."""

    command: str
    time: str
    action: str
    _asked: bytes
    state: Literal["applied", "waiting", "set aside"] = "waiting"
    outcome: str = ""
    # The supervoxels of an answer or a drawing, or the neurons of a mark.
    subjects: list[int] = field(default_factory=list)
    changed: list[int] = field(default_factory=list)  # the neurons that gained or lost anything
    change: str = ""
    drawing: str = ""  # the name of its table for the trees
    # Each time that it was applied: the line, by the fingerprint of the table before it.
    history: dict[str, dict[str, Any]] = field(default_factory=dict)

    @cached_property
    def asked(self) -> dict[str, Any]:
        """Its `request`, the `landmarks` that outlast ids, and the `frame` of their points.

        They are most of the log, and only a rerun needs them.
        """
        return dict(json.loads(self._asked))


class Log:
    def __init__(self, root: Folder) -> None:
        self.root = root
        self.entries: list[Entry] = []
        self.steps: list[Step] = []
        self.labels = ""  # the fingerprint that the table must have
        self.data = b""
        self._stored = b""  # as much of `data` as the file has

    @classmethod
    def read(cls, root: Folder) -> "Log":
        # In this order, an edit that is made meanwhile does not make the log look short.
        log, logged = cls(root), read_logged(root)
        try:
            data = root.read_bytes(LOG)
        except MissingError:
            if logged or any(name.endswith(".npz") for name in (root / CHANGES).names()):
                raise MissingError(f"In {root.url}, {LOG} is missing. {NO_HISTORY}") from None
            return log
        try:
            if data.startswith(_START[:12]):
                log._take_lines(data)
                log._stored = log.data
            elif (older := json.loads(data)) == {}:
                return log
            else:
                log._take_lines(b"".join(map(_encoded, older_formats.log_lines(root, older))))
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise DamagedError(f"In {root.url}, {LOG} is damaged. {NO_HISTORY}") from error
        if logged and seals.checksum(log._stored[: logged["bytes"]]) != logged["log"]:
            raise log.misfit()
        return log

    def misfit(self) -> DamagedError:
        return DamagedError(
            f"In {self.root.url}, {LOG} does not fit the labels: it is an older copy, is of other "
            f"labels, or is damaged. {NO_HISTORY}"
        )

    def append(self, line: dict[str, Any]) -> None:
        """It is on the disk when this returns.

        `line` has the `labels` afterwards, any `step`, and one of: `add`, the fields of a new
        entry, with what was `asked`; the `row` of an entry that is made again; `undo`; or
        `restart`, for new labels. `made` has the fields that adding or making again sets.
        """
        self._save(data := _encoded(line))
        self._take_lines(data)
        self._stored = self.data

    def migrate(self) -> None:
        """Store an older log in today's form, while the record still says what its points mean."""
        if self.data != self._stored:
            self._save(b"")
            self._stored = self.data

    def confirm(self) -> None:
        """Note beside the table that it has all of this log."""
        if self._stored:
            logged = {"bytes": len(self._stored), "log": seals.checksum(self._stored)}
            self.root.write_json(LOGGED, seals.sealed(logged))

    def _save(self, line: bytes) -> None:
        if not self._stored:
            self.root.remove(LOGGED)  # of a log that was given up
        self.root.append(LOG, self._stored, self.data[len(self._stored) :] + line)

    def _take_lines(self, data: bytes) -> None:
        lines = data.splitlines(keepends=True)
        # A power cut or a full disk may leave a part of a line, which was never confirmed.
        if len(lines) > 1 and not _is_whole(lines[-1]):
            lines.pop()
        for text in lines:
            if not _is_whole(text):
                raise ValueError("A line does not fit its checksum.")
            start, _, asked = text.removesuffix(b"}\n").partition(_ASKED)
            self._take(json.loads(start + b"}"), asked)
        self.data += b"".join(lines)

    def _take(self, line: dict[str, Any], asked: bytes) -> None:
        if "add" in line:
            self.entries.append(Entry(**line["add"], _asked=asked))
        elif "undo" in line:
            self.entries.pop()
        elif "restart" in line:
            for entry in self.entries:
                entry.state = "waiting"
        if "made" in line:
            vars(entry := self.entries[line.get("row", -1)]).update(line["made"])
            if entry.state == "applied":
                entry.history[line["step"][0] if "step" in line else line["labels"]] = line
        self.steps += [Step(*line["step"])] if "step" in line else []
        self.labels = line["labels"]

    def step_from(self, labels: str) -> Step | None:
        """The last step, if a table with this fingerprint has yet to take it, and can."""
        if self.steps and labels == (step := self.steps[-1]).before != self.labels:
            with suppress(MissingError, DamagedError):
                (self.root / CHANGES).read_table(step.change)
                return step
        return None

    def fits(self, labels: str) -> bool:
        """Whether this is the log of a table with this fingerprint."""
        return self.labels in ("", labels) or self.step_from(labels) is not None

    @property
    def unfinished(self) -> bool:
        """Whether the labels of a finished result may lack something that the log holds."""
        if any(entry.state == "waiting" for entry in self.entries):
            return True
        if any(name.endswith(".npz") for name in (self.root / UNPAINTED).names()):
            return True
        tables = self.root / "bbseg/tables"
        return bool(self.labels) and self.labels != Supervoxels(tables).fingerprint()

    @property
    def applied(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.state == "applied"]

    def answers(self) -> np.ndarray:
        """(n, 3) applied answers, oldest first: two supervoxels, and 1 if they are one neuron."""
        same = {"same": 1, "apart": 0}
        rows = [[*each.subjects, same[each.action]] for each in self.applied if each.action in same]
        return np.array(rows, np.int64).reshape(-1, 3)

    def checked(self) -> set[int]:
        """The neurons that were marked as checked, and have not changed since."""
        marked: set[int] = set()
        for entry in self.applied:
            marked -= set(entry.subjects if entry.action == "uncheck" else entry.changed)
            marked |= set(entry.subjects if entry.action == "check" else ())
        return marked

    def warnings(self) -> list[str]:
        return [
            f"Edit {number} ({entry.command}) is not in these labels: {entry.outcome} "
            "It stays in the log; make it again with `bbseg edit` if it is still needed."
            for number, entry in enumerate(self.entries, start=1)
            if entry.state == "set aside"
        ]


def read_logged(root: Folder) -> dict[str, Any] | None:
    with suppress(MissingError, DamagedError):
        if seals.is_intact(logged := root.read_json(LOGGED)):
            return dict(logged)
    return None


def _encoded(line: dict[str, Any]) -> bytes:
    ordered = dict(sorted(line.items(), key=lambda item: item[0] == "asked"))
    rest = json.dumps(ordered).encode()[1:] + b"\n"
    return _START % seals.checksum(rest).encode() + rest


def _is_whole(text: bytes) -> bool:
    return text[:_START_BYTES] == _START % seals.checksum(text[_START_BYTES:]).encode()
