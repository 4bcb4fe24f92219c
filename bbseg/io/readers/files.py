"""Paths and fsspec URLs, treated alike."""

import hashlib
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar

import fsspec

from bbseg.errors import BbsegError

Item = TypeVar("Item")

ZARR_HEADERS = ("zarr.json", ".zgroup", ".zarray")
MOST_FILES_LISTED = 200_000
_FILES_HASHED = 16
_PIECE_BYTES = 2**14
_WHOLE_FILE_BYTES = 2**22


def is_local(path: str) -> bool:
    return "://" not in path


def absolute(source: str | os.PathLike[str]) -> str:
    text = os.fspath(source).removeprefix("file://")
    return str(Path(text).expanduser().absolute()) if is_local(text) else text.rstrip("/")


def local(path: str) -> str:
    """For readers that open nothing but files on disk."""
    if not is_local(path):
        raise BbsegError(f"{suffix(path)} files cannot be read from a URL. Copy {path} to a disk.")
    return path


def locate(path: str) -> tuple[Any, str]:
    """The file system that holds `path`, and the path within it."""
    if is_local(path):
        return fsspec.filesystem("file"), path
    try:
        return fsspec.url_to_fs(path, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise BbsegError(f"Cannot open {path}: {error}.") from error


def kind(path: str) -> str | None:
    """Whether `path` is a "file" or a "directory"; None if it is not there."""
    if is_local(path):
        return "directory" if Path(path).is_dir() else "file" if Path(path).is_file() else None
    system, inner = locate(path)
    try:
        return str(system.info(inner)["type"])
    except FileNotFoundError:
        return None
    except Exception as error:  # each protocol's client has its own kinds of exception
        raise BbsegError(
            f"Cannot reach {path}: {error}. Check the address and your credentials."
        ) from error


def open_binary(path: str) -> IO[bytes]:
    if is_local(path):
        return Path(path).open("rb")
    system, inner = locate(path)
    # The default read-ahead is tens of megabytes, fetched anew for every header.
    return system.open(inner, "rb", block_size=2**18, cache_type="blockcache")


def size(path: str) -> int:
    system, inner = locate(path)
    return Path(path).stat().st_size if is_local(path) else int(system.size(inner))


def matching(path: str, *, pattern: bool) -> list[str]:
    """The visible entries of a folder, or those that a glob pattern matches."""
    system, inner = locate(path)
    found = system.glob(inner) if pattern else system.ls(inner, detail=False)
    found = [entry for entry in found if not name(entry).startswith(".")]
    if not is_local(path):
        found = list(map(system.unstrip_protocol, found))
    return sorted(found, key=natural_order)


def name(path: str) -> str:
    return re.split(r"[/\\]", path.rstrip("/"))[-1]


def suffix(path: str) -> str:
    return Path(name(path)).suffix.lower()


def natural_order(text: str) -> list[int | str]:
    """A sort key that puts z2 before z10."""
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", text)]


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[i * (len(items) - 1) // (most - 1)] for i in range(most)]


def stamp(path: str) -> tuple[int, str]:
    """A file's size, and a mark of when it was written."""
    if is_local(path):
        status = Path(path).stat()
        return status.st_size, str(status.st_mtime_ns)
    system, inner = locate(path)
    return _remote_stamp(system.info(inner))


def _remote_stamp(details: dict[str, Any]) -> tuple[int, str]:
    marks = (details.get(key) for key in ("ETag", "etag", "mtime", "LastModified", "created"))
    return int(details.get("size") or 0), str(next(filter(None, marks), ""))


def fingerprint(paths: Sequence[str]) -> dict[str, Any]:
    """A digest of the names, sizes and times of files and folders, and of a sample of content."""
    on_disk = is_local(paths[0])
    walked = itertools.chain(*map(_walk, paths)) if on_disk or len(paths) == 1 else _listed(paths)
    stamps = list(itertools.islice(walked, MOST_FILES_LISTED))
    digest = hashlib.sha256(repr([(name(path), mark) for path, mark in stamps]).encode())
    for path, (length, _) in spread(stamps, _FILES_HASHED if on_disk else 2):
        with open_binary(path) as file:
            if length <= _WHOLE_FILE_BYTES:
                digest.update(file.read())
                continue
            for start in spread(range(length - _PIECE_BYTES + 1), 32 if on_disk else 2):
                file.seek(start)
                digest.update(file.read(_PIECE_BYTES))
    total = sum(length for _, (length, _) in stamps)
    return {"files": len(stamps), "bytes": total, "digest": digest.hexdigest()}


def _listed(urls: Sequence[str]) -> Iterator[tuple[str, tuple[int, str]]]:
    """Stamps from one listing of each folder: a request for each slice would take minutes."""
    details: dict[str, Any] = {}
    for folder in {url.rpartition("/")[0] for url in urls}:
        system, inner = locate(folder)
        details |= {f"{folder}/{name(e['name'])}": e for e in system.ls(inner, detail=True)}
    return ((url, _remote_stamp(details[url])) for url in urls)


def _walk(path: str) -> Iterator[tuple[str, tuple[int, str]]]:
    found = kind(path)
    if found == "file":
        yield path, stamp(path)
    elif found is None:  # a store on a web server that lists no folders
        headers = (f"{path}/{header}" for header in ZARR_HEADERS)
        yield from ((header, stamp(header)) for header in headers if kind(header))
    elif is_local(path):
        for folder, subfolders, names in os.walk(path):
            subfolders.sort()
            yield from ((f"{folder}/{n}", stamp(f"{folder}/{n}")) for n in sorted(names))
    else:
        system, inner = locate(path)
        for entry, details in sorted(system.find(inner, detail=True).items()):
            yield system.unstrip_protocol(entry), _remote_stamp(details)
