"""Telling whether an input has changed since an earlier run."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from bbseg.files import disk, objects
from bbseg.read.images import files, remote
from bbseg.read.images.n5 import HEADER
from bbseg.read.images.zarr_store import HEADERS

Stamped = tuple[str, tuple[int, str]]

MOST_FILES_LISTED = 200_000
_FILES_HASHED = 16
_PIECE_BYTES = 2**14
_WHOLE_FILE_BYTES = 2**22


def fingerprint(paths: Sequence[str]) -> dict[str, Any]:
    """A digest of the names, sizes and times of files and folders, and of a sample of content."""
    on_disk = files.is_local(paths[0])
    if remote.is_web(paths[0]):
        paths = files.spread(paths, _FILES_HASHED)
    listable = len(paths) > 1 and not on_disk and not remote.is_web(paths[0])
    walked = _listed(paths) if listable else itertools.chain(*map(_walk, paths))
    stamps = list(itertools.islice(walked, MOST_FILES_LISTED))
    digest = hashlib.sha256(repr([(files.name(path), mark) for path, mark in stamps]).encode())
    for path, (length, _) in files.spread(stamps, _FILES_HASHED if on_disk else 2):
        if length <= _WHOLE_FILE_BYTES:
            digest.update(files.whole(path) or b"")
            continue
        with files.open_binary(path) as file:
            for start in files.spread(range(length - _PIECE_BYTES + 1), 32 if on_disk else 2):
                file.seek(start)
                digest.update(file.read(_PIECE_BYTES))
    total = sum(length for _, (length, _) in stamps)
    return {"files": len(stamps), "bytes": total, "digest": digest.hexdigest()}


def _listed(urls: Sequence[str]) -> Iterator[Stamped]:
    """Stamps from one listing of each folder: a request for each slice would take minutes."""
    details: dict[str, Any] = {}
    for folder in set(map(files.parent, urls)):
        system, inner = remote.locate(folder)
        details |= {f"{folder}/{files.name(e['name'])}": e for e in system.ls(inner, detail=True)}
    for url in urls:
        is_file = details[url]["type"] == "file"
        yield from [(url, files.remote_stamp(details[url]))] if is_file else _walk(url)


def _walk(path: str) -> Iterator[Stamped]:
    if remote.is_web(path):  # a web server has no folders: a store is known by its header
        headers = [f"{path}/{header}" for header in (*HEADERS, HEADER)]
        yield from (
            (found, files.stamp(found)) for found in list(filter(files.kind, headers)) or [path]
        )
    elif files.kind(path) == "file":
        yield path, files.stamp(path)
    elif files.is_local(path):
        yield from ((file, files.local_stamp(status)) for file, status in disk.walk(path))
    else:
        system, inner = remote.locate(path)
        for entry, details in sorted(objects.files_below(system, inner).items()):
            yield system.unstrip_protocol(entry), files.remote_stamp(details)
