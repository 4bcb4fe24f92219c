"""The stored log of proofreading edits."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from bbseg.errors import BbsegError
from bbseg.io.folder import Folder, Table

LOG = "bbseg/edits.json"


def fingerprint(supervoxels: Table) -> str:
    digest = hashlib.sha256()
    for column in ("neuron", "confidence", "voxels", "start", "stop"):
        digest.update(supervoxels[column].tobytes())
    return digest.hexdigest()[:16]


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


@dataclass
class Log:
    root: Folder
    entries: list[Entry] = field(default_factory=list)
    labels: str = ""  # fingerprint of the supervoxel table with every applied edit in it
    # An edit or undo that is logged but may not have reached every block.
    pending: dict[str, Any] | None = None

    @classmethod
    def read(cls, root: Folder) -> "Log":
        if not root.exists(LOG):
            return cls(root)
        try:
            stored = root.read_json(LOG)
            entries = [Entry(**entry) for entry in stored["entries"]]
            return cls(root, entries, stored["labels"], stored["pending"])
        except (ValueError, KeyError, TypeError) as error:
            raise BbsegError(
                f"The edit log {root.url}/{LOG} is damaged. Restore it from a copy, or move it "
                "away to keep the labels as they are without their history."
            ) from error

    def write(self) -> None:
        entries = list(map(asdict, self.entries))
        stored = {"entries": entries, "labels": self.labels, "pending": self.pending}
        self.root.write_bytes(LOG, json.dumps(stored).encode())

    @property
    def unfinished(self) -> bool:
        """Whether the labels of a finished result may lack something that the log holds."""
        if self.pending is not None or any(entry.state == "waiting" for entry in self.entries):
            return True
        tables = self.root / "bbseg/tables"
        return bool(self.entries) and self.labels != fingerprint(tables.read_table("supervoxels"))

    def warnings(self) -> list[str]:
        return [
            f"Edit {number} ({entry.command}) is not in these labels: {entry.outcome} "
            "It stays in the log; make it again with `bbseg edit` if it is still needed."
            for number, entry in enumerate(self.entries, start=1)
            if entry.state == "set aside"
        ]
