"""Opening TIFF files, without the losses that tifffile only logs."""

import errno
import functools
import logging
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import tifffile

from bbseg.errors import BbsegError
from bbseg.files import retries
from bbseg.read.images import files
from bbseg.read.images.failures import damaged

_SIGNS_OF_DAMAGE = ("invalid page offset", "invalid offset to", "corrupt", "circular")
_logged: ContextVar[list[Exception] | None] = ContextVar("logged", default=None)


def _divert(record: logging.LogRecord) -> bool:
    """Keep what tifffile logs within `opened`, or the failure that it has caught and is logging."""
    logged, caught = _logged.get(), sys.exception()
    if logged is None:
        return True
    if isinstance(caught, OSError | MemoryError | BbsegError):
        logged.append(caught)
    logged.append(ValueError(record.getMessage().rpartition("> ")[2]))
    return False


logging.getLogger("tifffile").addFilter(_divert)


class _Handle:
    """A TIFF file that stays open as long as something refers to it."""

    def __init__(self, path: str) -> None:
        self._remote = None if files.is_local(path) else files.open_binary(path)
        # These two have readers of their own here, which say what is missing.
        dialects: dict[str, Any] = {"is_ome": False, "is_mmstack": False}
        self.file = tifffile.TiffFile(self._remote or path, name=files.name(path), **dialects)

    def __del__(self) -> None:
        for handle in (getattr(self, "file", None), getattr(self, "_remote", None)):
            if handle is not None:
                handle.close()


@functools.lru_cache(maxsize=8)
def _kept_open(path: str, _version: object, _owner: tuple[int, int]) -> _Handle:
    """Finding a page reads the header of every one before it: too slow to repeat for each block."""
    return _Handle(path)


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """tifffile logs a broken chain of pages and returns those before the break; this raises."""
    logged: list[Exception] = []
    token = _logged.set(logged)
    try:
        try:
            owner = os.getpid(), threading.get_ident()
            handle = _kept_open(path, files.stamp(path), owner)
            yield handle.file
        finally:  # what was logged is the cause of whatever was raised after it
            _logged.reset(token)
            _raise_logged(path, logged)
    except Exception:
        _kept_open.cache_clear()  # the handle may be stale, or know only some of its pages
        raise


def _raise_logged(path: str, logged: list[Exception]) -> None:
    for error in logged:
        # A seek to an absurd offset gives EINVAL, which is no failure of the storage.
        failed = retries.error_code(error) not in (None, errno.EINVAL, errno.ENOENT)
        if failed or isinstance(error, MemoryError | BbsegError) or retries.is_passing(error):
            raise error
    for error in logged:
        if any(sign in str(error) for sign in _SIGNS_OF_DAMAGE):
            raise damaged(path, str(error))


def check_page(page: Any) -> None:
    """Refuse a page that is cut off, or that claims more voxels than it stores."""
    handle, layout = page.parent.filehandle, page.keyframe
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=0) > handle.size:
        raise damaged(handle.name, f"it ends before plane {page.index} does")
    stored = sum(page.databytecounts)
    unpacked = layout.size * layout.bitspersample // 8
    if len(page.dataoffsets) < math.prod(layout.chunked) or (
        layout.compression == 1 and not layout.is_tiled and stored < unpacked
    ):
        size = f"{layout.imagelength}×{layout.imagewidth}"
        raise damaged(handle.name, f"its header claims planes of {size} in {stored:,} bytes")
