"""What a run may write over, and clearing it. Only bbseg's own files are ever removed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from bbseg.errors import BbsegError, StorageError
from bbseg.files.folder import Folder
from bbseg.files.writes import DRAFT
from bbseg.read.stack import Stack
from bbseg.store.contents import CONTENTS, FOLDERS, image_levels
from bbseg.store.edit_log import CHANGES, LOG, LOGGED
from bbseg.store.header import read_record
from bbseg.store.lock import CLAIMS, is_vacant
from bbseg.store.older_formats import LINK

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
    if record is None and not is_vacant(root):
        raise BbsegError(
            f"{root.url} exists and is not a bbseg result, so not even --overwrite replaces it. "
            "Choose another output with -o, or remove it yourself."
        )
    return record


def clear(root: Folder) -> None:
    """Remove the arrays, tables and intermediates."""
    for path in [CONTENTS, *image_levels(root), *FOLDERS, "bbseg/work", LINK]:
        root.remove(path)


def remove_edits(root: Folder) -> None:
    for name in (LOGGED, CHANGES, LOG):  # first those that would miss the log
        root.remove(name)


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
