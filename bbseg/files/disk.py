"""Looking at local files.

`Path.exists`, `is_dir`, `glob`, `resolve`, `os.walk` and fsspec's like take a look that fails for
a file that is absent. These try again, and then raise.
"""

import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from bbseg.errors import MissingError, StorageError
from bbseg.files.retries import retrying

Result = TypeVar("Result")


def look(path: str | Path, call: Callable[..., Result], *arguments: Any) -> Result:
    """`retrying`, for a call that needs a file which another machine may have just made.

    An NFS client believes "no such file" for up to a minute, or until it lists the folder.
    """
    try:
        return retrying(path, call, *arguments)
    except MissingError:
        if not _is_listed(Path(path).absolute()):
            raise
    return retrying(path, call, *arguments)


def _is_listed(path: Path) -> bool:
    try:
        return path.parent != path and path.name in look(path.parent, os.listdir, path.parent)
    except StorageError as error:
        if isinstance(error, MissingError) or isinstance(error.__cause__, PermissionError):
            return False
        raise


def status(path: str | Path, follow: bool = True) -> os.stat_result | None:
    """None if there is no such file. `follow` is for symbolic links."""
    try:
        return look(path, os.stat if follow else os.lstat, path)
    except MissingError:
        return None


def is_folder(path: str | Path, follow: bool = True) -> bool:
    return (found := status(path, follow)) is not None and stat.S_ISDIR(found.st_mode)


def names(folder: str | Path) -> list[str]:
    """The entries, without those that macOS adds, as it does to every file on exFAT."""
    try:
        found = look(folder, os.listdir, folder)
    except MissingError:
        return []
    return sorted(name for name in found if not is_macos_file(name))


def is_macos_file(name: str) -> bool:
    return name.startswith("._") or name == ".DS_Store"


def walk(folder: str) -> Iterator[tuple[str, os.stat_result]]:
    """The files in a folder, and then those of each folder in it that is not a symbolic link."""
    inner = []
    for path in (f"{folder}/{name}" for name in names(folder)):
        if (found := status(path)) and stat.S_ISREG(found.st_mode):
            yield path, found
        elif is_folder(path, follow=False):
            inner.append(path)
    for path in inner:
        yield from walk(path)


def resolved(path: str | Path) -> str:
    """Absolute, and without symbolic links. The file need not exist."""
    try:
        return retrying(path, lambda: os.path.realpath(path, strict=True))
    except MissingError:
        place = Path(path).absolute()
    if place.parent == place:
        return str(place)
    if status(place, follow=False):  # a link to what is not there yet
        return resolved(place.parent / retrying(place, place.readlink))
    return os.path.normpath(Path(resolved(place.parent), place.name))
