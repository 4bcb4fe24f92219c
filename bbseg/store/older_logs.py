"""The edit log of formats 1 to 3, which is one JSON object, as the lines of today's."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from bbseg.errors import DamagedError
from bbseg.files.folder import Folder
from bbseg.store.frame import frame_of
from bbseg.store.header import read_record


def lines(root: Folder, stored: dict[str, Any]) -> Iterator[dict[str, Any]]:
    frame = None
    with suppress(DamagedError):  # without the record, the points stay as they are in µm
        frame = (record := read_record(root)) and frame_of(record)
    for row, entry in enumerate(stored["entries"]):
        request, action = entry["request"], entry["request"]["action"]
        yield {
            "labels": "",  # the fingerprints between the edits were not kept
            "add": {"command": entry["command"], "time": entry["time"], "action": action},
            "made": {
                "state": entry["state"],
                "outcome": entry["outcome"],
                "subjects": entry.get("subjects", []),
                "changed": entry.get("changed", [entry["highest_id"]]),
                "change": str(row),
            },
            "asked": {"request": request, "landmarks": entry["landmarks"], "frame": frame},
        }
    last = {"labels": stored["labels"]}
    if pending := stored["pending"]:
        last["step"] = [pending["labels"], str(pending["row"]), pending["side"]]
    yield last
