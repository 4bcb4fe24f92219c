"""Changing local files. Each change is on the disk, in the order made, when its call returns."""

import errno
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from bbseg.files import disk

DRAFT = ".partial"


def write(path: Path, data: bytes) -> None:
    """All of `data` or nothing."""
    _make_folder(path.parent)
    draft = Path(f"{path}.{uuid.uuid4().hex}{DRAFT}")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    _flush_folder(path.parent)


def write_end(path: Path, start: int, data: bytes) -> None:
    """Put `data` in place of all from `start` on. A failure may leave a part of it."""
    with path.open("r+b") as file:
        file.truncate(start)
        file.seek(start)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def link(source: Path, path: Path) -> None:
    """Give a file a second name, which takes no room."""
    _make_folder(path.parent)
    os.link(source, path)
    _flush_folder(path.parent)


def remove(path: Path) -> None:
    """A file, or a folder with all that is in it."""
    if disk.is_folder(path, follow=False):
        _remove_tree(path)
    else:
        path.unlink()
    _flush_folder(path.parent)


def _make_folder(path: Path) -> None:
    """With `exist_ok`, a failed look at the folder would be reported as "File exists"."""
    with suppress(FileExistsError):
        try:
            path.mkdir()
        except FileNotFoundError:
            if path.parent != path:
                _make_folder(path.parent)
            path.mkdir()
        with suppress(PermissionError):  # a drop folder, which may be written to but not read
            _flush_folder(path.parent)


def _remove_tree(path: Path) -> None:
    # macOS removes ._NAME along with NAME, so a listed file may be gone by its turn.
    shutil.rmtree(path, ignore_errors=True)
    if disk.status(path):
        try:
            shutil.rmtree(path)
        except FileNotFoundError as error:  # of a file within, so the rest is still there
            raise OSError(errno.EAGAIN, "its files are changing") from error


def _flush_folder(path: Path) -> None:
    """A file's name is in its folder. Windows and some network file systems cannot flush one."""
    if os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise
        finally:
            os.close(folder)
