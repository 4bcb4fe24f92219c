"""The stored log of proofreading edits."""

import json
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bbseg.errors import DamagedError, MissingError
from bbseg.io.folder import Folder
from bbseg.io.supervoxels import Supervoxels

LOG = "bbseg/edits.json"
CHANGES = "bbseg/edits"
UNPAINTED = "bbseg/edits/unpainted"
NO_HISTORY = (
    "Restore it from a copy. Or, to keep the labels as they are without their history, make it a "
    "file that holds only {}."
)


@dataclass
class Entry:
    """One edit: what was asked, in terms that outlast ids, and what came of it."""

    command: str
    time: str
    request: dict[str, Any]
    landmarks: list[dict[str, Any]]  # the neurons that it names, then what it moved
    state: Literal["applied", "waiting", "set aside"] = "waiting"
    outcome: str = ""
    highest_id: int = 0
    subjects: list[int] = field(default_factory=list)  # an answer's supervoxels, a mark's neurons
    changed: list[int] = field(default_factory=list)  # the neurons that gained or lost anything


@dataclass
class Log:
    root: Folder
    entries: list[Entry] = field(default_factory=list)
    labels: str = ""  # fingerprint of the supervoxel table with every applied edit in it
    # An edit or undo that is logged but may not have reached the table.
    pending: dict[str, Any] | None = None
    # What has been added to every point, for an origin that formats 1 and 2 did not keep.
    origin_um: list[float] = field(default_factory=lambda: [0.0] * 3)

    @classmethod
    def read(cls, root: Folder) -> "Log":
        try:
            if (stored := root.read_json(LOG)) == {}:
                return cls(root)
            entries = [Entry(**entry) for entry in stored["entries"]]
            origin_um = stored.get("origin_um", [0.0] * 3)
            return cls(root, entries, stored["labels"], stored["pending"], origin_um)
        except MissingError:
            return cls(root)
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedError(f"The edit log {root.url}/{LOG} is damaged. {NO_HISTORY}") from error

    def write(self) -> None:
        entries = list(map(vars, self.entries))
        stored = {"entries": entries, "labels": self.labels, "pending": self.pending}
        self.root.write_bytes(LOG, json.dumps(stored | {"origin_um": self.origin_um}).encode())

    def move_to(self, origin_um: np.ndarray) -> None:
        """Count every point from this origin. Doing it twice does no harm."""
        step, self.origin_um = origin_um - self.origin_um, origin_um.tolist()
        for entry in self.entries:
            for place in (*entry.landmarks, *entry.request["seeds"]):
                place["points_um"] = (place["points_um"] + step).round(4).tolist()
        self.write()

    @property
    def unfinished(self) -> bool:
        """Whether the labels of a finished result may lack something that the log holds."""
        if self.pending is not None or any(entry.state == "waiting" for entry in self.entries):
            return True
        if any(name.endswith(".npz") for name in (self.root / UNPAINTED).names()):
            return True
        tables = self.root / "bbseg/tables"
        return bool(self.entries) and self.labels != Supervoxels(tables).fingerprint()

    def answers(self) -> np.ndarray:
        """(n, 3) applied answers, oldest first: two supervoxels, and 1 if they are one neuron."""
        same = {"same": 1, "apart": 0}
        rows = [
            [*entry.subjects, same[action]] for entry, action in self._applied() if action in same
        ]
        return np.array(rows, np.int64).reshape(-1, 3)

    def checked(self) -> set[int]:
        """The neurons that were marked as checked, and have not changed since."""
        marked: set[int] = set()
        for entry, action in self._applied():
            marked -= set(entry.subjects if action == "uncheck" else entry.changed)
            marked |= set(entry.subjects if action == "check" else ())
        return marked

    def _applied(self) -> list[tuple[Entry, str]]:
        return [(each, each.request["action"]) for each in self.entries if each.state == "applied"]

    def warnings(self) -> list[str]:
        return [
            f"Edit {number} ({entry.command}) is not in these labels: {entry.outcome} "
            "It stays in the log; make it again with `bbseg edit` if it is still needed."
            for number, entry in enumerate(self.entries, start=1)
            if entry.state == "set aside"
        ]
