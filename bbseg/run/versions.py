"""Keeping proofread labels that are about to be replaced, and bringing them back.

Each version is a whole result of its own, within the result.
"""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from shlex import quote
from typing import Any

from bbseg.errors import BbsegError, DamagedError, MissingError
from bbseg.files import objects, seals
from bbseg.files.folder import Folder
from bbseg.files.writes import DRAFT
from bbseg.proofreading.damage import check_repairable, find_damage
from bbseg.proofreading.session import Session
from bbseg.run import output
from bbseg.store import contents, ome
from bbseg.store.edit_log import CHANGES, LOG, Log
from bbseg.store.header import HEADER, SPARE, read_header, read_record, write_header
from bbseg.store.layout import REPORT, store_of
from bbseg.store.lock import locked
from bbseg.store.older_formats import LINK, OUTLINES
from bbseg.workers.progress import counting, say
from bbseg.workers.stage import digest
from bbseg.workers.tasks import known_causes

VERSIONS = "bbseg/proofread"
NOTE = "bbseg/version.json"  # in a version, and written last
_GROUPS = ("bbseg/zarr.json", "labels/zarr.json")


def at_risk(root: Folder) -> bool:
    """Whether it holds proofreading that no command has kept yet."""
    return root.exists(LOG) and not _record(root).get("replacing")


def promise(root: Folder) -> str:
    """What `keep` will do, for the user."""
    number = _number(root)
    return (
        f"The proofread labels are kept in {root.url}/{VERSIONS}/{number}. "
        f"`bbseg restore {quote(root.url)} {number}` brings them back, with their edits."
    )


def keep(root: Folder) -> None:
    """For the holder of the lock."""
    number, record = _number(root), _record(root)
    if number in notes(root):
        return
    edits = "unknown"
    with suppress(MissingError, DamagedError):  # what is damaged is kept as it is
        edits = str(len(Log.read(root).applied))
        if record.get("finished") and not find_damage(store := store_of(root, record)):
            session = Session(store)
            session.recover()
            session.paint()
    version = root / f"{VERSIONS}/{number}"
    version.remove()
    _copy(root, version, HEADER, SPARE)
    time = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    version.write_json(NOTE, {"state": _state(root), "time": time, "edits": edits})


def restore(location: str | Path, number: int | None = None) -> None:
    """Put a version in place of the present labels, which are kept in turn if proofread."""
    root = Folder.at(location)
    number = _chosen(root, number)
    version = root / f"{VERSIONS}/{number}"
    with known_causes(), locked(root):
        if not (attributes := read_header(version)):
            raise DamagedError.at(version.url)
        record = attributes["bbseg"] | {"run": uuid.uuid4().hex}
        if record["finished"]:
            check_repairable(kept := store_of(version, record), find_damage(kept))
        if at_risk(root):
            say(promise(root))
            keep(root)
        meanwhile = {"finished": False, "stages": {}, "replacing": True, "restoring": number}
        write_header(root, {"bbseg": record | meanwhile})
        ome.hide_labels(root)
        root.remove(REPORT)
        output.clear(root)
        output.remove_edits(root)
        _copy(version, root)
        write_header(root, attributes | {"bbseg": record})


def notes(root: Folder) -> dict[int, dict[str, str]]:
    """By the number of each version."""
    found = {}
    for number in _numbers(root):
        with suppress(MissingError, DamagedError):
            found[number] = root.read_json(f"{VERSIONS}/{number}/{NOTE}")
    return found


def described(root: Folder) -> list[str]:
    return [
        f"version {number}, of {note['time']}; edits in it: {note['edits']}"
        for number, note in notes(root).items()
    ]


def _chosen(root: Folder, number: int | None) -> int:
    if not root.reachable():
        raise BbsegError(f"{root.url} does not exist. Give the output of `bbseg segment`.")
    if not (kept := list(notes(root))):
        raise BbsegError(f"{root.url} keeps no earlier proofread labels: none have been replaced.")
    if number in kept:
        return int(number or 0)
    if number is None and len(kept) == 1:
        return kept[0]
    raise BbsegError("\n  ".join(["Give the number of the version to restore:", *described(root)]))


def _numbers(root: Folder) -> list[int]:
    return sorted(int(name) for name in (root / VERSIONS).names() if name.isdecimal())


def _number(root: Folder) -> int:
    """That of the version which is as the result is now, or else a new one."""
    state = _state(root)
    same = (number for number, note in notes(root).items() if note["state"] == state)
    # One without a note was cut short and is written anew, unless it has a damaged note.
    taken = (n for n in _numbers(root) if root.exists(f"{VERSIONS}/{n}/{NOTE}"))
    return next(same, None) or max(taken, default=0) + 1


def _state(root: Folder) -> str:
    record = _record(root)
    made = [record.get(name) for name in ("finished", "stages", "geometry")]
    return digest([made, seals.checksum(root.read_bytes(LOG))])


def _record(root: Folder) -> dict[str, Any]:
    with suppress(DamagedError):
        return read_record(root) or {}
    return {}


def _copy(source: Folder, target: Folder, *more: str) -> None:
    """All of a result but its header and intermediates. The image, which is never changed in
    place, takes no more room where the file system has hard links."""
    levels = contents.image_levels(source)
    names = [
        f"{folder}/{name}"
        for folder in (*levels, *contents.FOLDERS, CHANGES, OUTLINES)
        for name in (source / folder).sizes()
        if not name.endswith(DRAFT)
    ]
    last = [*filter(source.exists, (contents.CONTENTS, LINK, REPORT, *_GROUPS, *more))]

    def copy(name: str) -> None:
        source.copy_to(target, name, link=name.partition("/c/")[0] in levels)

    copy(LOG)  # before the files that would miss it
    with (
        counting("keep", len(names)) as advance,
        ThreadPoolExecutor(objects.REQUESTS_AT_ONCE) as pool,
    ):
        for _ in pool.map(copy, names):
            advance()
    for name in last:
        copy(name)
