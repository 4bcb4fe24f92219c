"""Paths and fsspec URLs, treated alike."""

import fnmatch
import glob
import io
import itertools
import os
import re
import stat
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from bbseg.errors import BbsegError
from bbseg.files import disk
from bbseg.read.images import remote

Item = TypeVar("Item")
# Python's own buffer, of up to 128 KiB, would read far beyond a small piece.
_LEAST_READ_BYTES = 512


class Piece(NamedTuple):
    """Bytes of a file, and the function that puts their voxels in place."""

    path: str
    offset: int
    length: int
    put: Callable[[bytes], None]


def is_local(path: str) -> bool:
    return "://" not in path


def absolute(source: str | os.PathLike[str]) -> str:
    text = os.fspath(source).removeprefix("file://")
    return str(Path(text).expanduser().absolute()) if is_local(text) else text.rstrip("/")


def resolved(path: str) -> str:
    return disk.resolved(path) if is_local(path) else path


def local(path: str) -> str:
    """For readers that open nothing but files on disk."""
    if not is_local(path):
        raise BbsegError(f"{suffix(path)} files cannot be read from a URL. Copy {path} to a disk.")
    return path


def kind(path: str) -> str | None:
    """Whether `path` is a "file" or a "directory"; None if it is not there."""
    if not is_local(path):
        return (remote.details(path, first_contact=True) or {}).get("type")
    mode = found.st_mode if (found := disk.status(path)) else 0
    return "directory" if stat.S_ISDIR(mode) else "file" if stat.S_ISREG(mode) else None


def open_binary(path: str, in_pieces: bool = False) -> IO[bytes]:
    if is_local(path):
        return Path(path).open("rb", buffering=_LEAST_READ_BYTES if in_pieces else -1)
    # The buffer is for libraries that ask for one; the file does its own reading ahead.
    return io.BufferedReader(remote.RemoteFile(path))


def whole(path: str) -> bytes | None:
    """The content of a small file; None if it is not there."""
    if not is_local(path):
        return remote.whole(path)
    try:
        return Path(path).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def read_pieces(pieces: Iterable[Piece]) -> None:
    for path, group in itertools.groupby(pieces, key=lambda piece: piece.path):
        if is_local(path):
            with open_binary(path, in_pieces=True) as file:
                for piece in group:
                    file.seek(piece.offset)
                    piece.put(file.read(piece.length))
        else:
            ordered = sorted(group, key=lambda piece: piece.offset)
            fetched = remote.RemoteFile(path).spans((p.offset, p.length) for p in ordered)
            for piece, data in zip(ordered, fetched, strict=True):
                piece.put(data)


def size(path: str) -> int:
    return stamp(path)[0]


def stamp(path: str) -> tuple[int, str]:
    """A file's size, and a mark of when it was written."""
    if is_local(path):
        return local_stamp(Path(path).stat())
    if (details := remote.details(path)) is None:
        raise FileNotFoundError(path)
    return remote_stamp(details)


def local_stamp(status: os.stat_result) -> tuple[int, str]:
    return status.st_size, str(status.st_mtime_ns)


def remote_stamp(details: dict[str, Any]) -> tuple[int, str]:
    marks = (details.get(key) for key in ("ETag", "etag", "mtime", "LastModified", "created"))
    return int(details.get("size") or 0), str(next(filter(None, marks), ""))


def entries(folder: str) -> list[str]:
    """What a folder holds, but for hidden files."""
    if is_local(folder):
        return _visible(str(Path(folder, entry)) for entry in disk.names(folder))
    system, inner = remote.locate(folder)
    listed = (system.unstrip_protocol(e).rstrip("/") for e in system.ls(inner, detail=False))
    return _visible(entry for entry in listed if entry != folder)


def matching(pattern: str) -> list[str]:
    """The visible files that fit a pattern. Brackets are plain signs, if that finds any.

    The `glob` of Python and of fsspec would leave out a folder that failed to be listed.
    """
    folder, parts = pattern, list[str]()
    while glob.has_magic(folder) and (above := parent(folder)) not in (folder, ""):
        folder, parts = above, [name(folder), *parts]
    # With no bracket special; then with those in the last part, the last two parts, and so on.
    spellings = (
        (*(part.replace("[", "[[]") for part in parts[:plain]), *parts[plain:])
        for plain in range(len(parts), -1, -1)
    )
    found = (_visible(set(_fitting(folder, spelt))) for spelt in dict.fromkeys(spellings))
    return next(filter(None, found), [])


def _fitting(path: str, parts: tuple[str, ...]) -> Iterator[str]:
    """What lies below `path` and fits a pattern for each level. ** stands for any folders."""
    if not parts:
        yield path
    elif not glob.has_magic(parts[0].replace("[[]", "")):
        inner = joined(path, parts[0].replace("[[]", "["))
        yield from _fitting(inner, parts[1:]) if parts[1:] or kind(inner) else ()
    elif remote.is_web(path) or kind(path) == "directory":
        deep = parts[0] == "**"
        yield from _fitting(path, parts[1:] or ("*",)) if deep else ()
        for entry in entries(path):
            if fnmatch.fnmatch(name(entry), parts[0]):
                yield from _fitting(entry, parts if deep else parts[1:])


def joined(folder: str, inside: str) -> str:
    return str(Path(folder, inside)) if is_local(folder) else f"{folder}/{inside}"


def _visible(paths: Iterable[str]) -> list[str]:
    return sorted((path for path in paths if not name(path).startswith(".")), key=natural_order)


def parent(path: str) -> str:
    return str(Path(path).parent) if is_local(path) else path.rpartition("/")[0]


def beside(path: str, other: str) -> str | None:
    """The file or folder that a header in `path` calls `other`, if it is there.

    If `path` is a symbolic link, the rest of its set may lie beside the link or beside its target.
    """
    other = other.replace("\\", "/").removeprefix("./")
    if not is_local(path):
        url = f"{parent(path)}/{other}"
        return url if kind(url) else None
    folders = [Path(place).parent for place in dict.fromkeys([path, resolved(path)])]
    for found in (folder / spelt for folder in folders for spelt in _name_spellings(other)):
        if kind(str(found)):
            return str(found)
    return None


def _name_spellings(other: str) -> list[str]:
    """A set may have been moved since it was written; systems differ in how they store µ or é."""
    return [other, *(unicodedata.normalize(form, name(other)) for form in ("NFC", "NFD", "NFKC"))]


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
