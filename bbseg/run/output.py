"""What a run may write over, and clearing it. Only bbseg's own files are ever removed."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from bbseg.config import Settings
from bbseg.errors import BbsegError, StorageError
from bbseg.io.contents import CONTENTS
from bbseg.io.edit_log import CHANGES, LOG, Log
from bbseg.io.folder import DRAFT, Folder
from bbseg.io.frame import voxels_to_um
from bbseg.io.in_place import LINK
from bbseg.io.lock import CLAIMS
from bbseg.io.ome import LABELS
from bbseg.io.stack import Stack
from bbseg.io.store import SECOND_OWNERS, Store, geometry_of, read_record

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def check_apart(root: Folder, stack: Stack) -> None:
    """Refuse an output that is the input, holds it, or lies within it."""
    sources = list(stack.paths)
    if any(Folder.at(stack.name).exists(marker) for marker in ZARR_MARKERS if stack.paths):
        sources.append(stack.name)
    output = f"{root.url}/".replace("\\", "/")
    for path in sources:
        source = f"{Folder.at(path).url}/".replace("\\", "/")
        if source.startswith(output) or output.startswith(source):
            raise BbsegError(
                f"The output {root.url} would overlap the input {path}. Choose another with -o."
            )


def previous_record(root: Folder) -> dict[str, Any] | None:
    """The record of the result at `root`, or None if the place is free. Refuses anything else."""
    if not root.reachable():
        return None
    record = read_record(root)
    if record is None and not _vacant(root):
        raise BbsegError(
            f"{root.url} exists and is not a bbseg result, so not even --overwrite replaces it. "
            "Choose another output with -o, or remove it yourself."
        )
    return record


def _vacant(root: Folder) -> bool:
    """Empty, but for what a run leaves that is killed before its first record."""
    names = {name for name in root.names() if not name.endswith(DRAFT)}
    if "bbseg" in names and (root / "bbseg").names() in ([], ["locks"]):
        names.remove("bbseg")
    return not names and root.file_size() is None


def clear(root: Folder) -> None:
    """Remove the arrays, tables and intermediates."""
    levels = [
        name for name in root.names() if name.isdecimal() and root.exists(f"{name}/zarr.json")
    ]
    labels = [f"labels/{name}" for name in LABELS]
    for path in [*levels, *labels, SECOND_OWNERS, "bbseg/tables", "bbseg/work", LINK]:
        root.remove(path)


def shelve_edits(root: Folder) -> str | None:
    """Take the edit log out of use. Returns what the user must be told, if there was one."""
    if not root.exists(LOG):
        return None
    shelved = f"bbseg/edits-until-{datetime.now(UTC):%Y%m%dT%H%M%S}.json"
    root.write_bytes(shelved, root.read_bytes(LOG))
    for name in (CONTENTS, CHANGES, LOG):  # first those that would miss the log
        root.remove(name)
    return (
        "--overwrite set the earlier proofreading edits aside, and saved their log as "
        f"{shelved}. To make them again, rename it to {LOG} and run without --overwrite."
    )


def move_edits(store: Store, stack: Stack, settings: Settings) -> None:
    """Formats 1 and 2 dropped most files' origins, so their edits count from the stack's corner."""
    before = read_record(store.root)
    if (
        not before
        or before["format_version"] > 2
        or before["input"]["name"] != stack.identity["name"]
    ):
        return
    old = Store(store.root, geometry_of(before))
    starts = [start or 0 for start, _ in settings.input.roi or [(0, 0)] * 3]
    origin_um = stack.origin_um - np.multiply(starts, stack.voxel_size_um)
    dropped = np.allclose(voxels_to_um(old, np.zeros(3)), 0)
    if dropped and origin_um.round(4).any() and (log := Log.read(store.root)).entries:
        log.move_to(origin_um)


def remove_drafts(root: Folder) -> None:
    """A process that is killed while writing leaves the draft of a file behind."""
    if root.local:
        for name in root.names():
            if name.isdecimal() or name in ("labels", "bbseg"):
                for draft in filter(lambda path: path.endswith(DRAFT), (root / name).sizes()):
                    (root / name).remove(draft)
            elif name.startswith("zarr.json.") and name.endswith(DRAFT):
                root.remove(name)


def remove_if_unused(root: Folder) -> None:
    """After a run that was refused before it wrote anything but its lock."""
    with suppress(OSError, StorageError):
        if not root.exists("zarr.json"):
            for name in (CLAIMS, "bbseg", ""):
                Path(root.url, name).rmdir()
