"""How every hot loop is compiled, and where its code is kept for the next run."""

import functools
import hashlib
import os
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

# So many folders are kept, the latest used, and none that is unused for this long.
KEPT_FOLDERS, KEPT_S = 16, 30 * 24 * 3600


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


# numba looks only at a kernel's own file, though its code holds what it takes from others.
# Read at once, since the files may be replaced while this process runs.
SOURCES = _digest([path.read_bytes() for path in sorted(Path(__file__).parent.rglob("[!.]*.py"))])


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` that is serial, cached, and frees the GIL so that workers stay responsive."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        if kernel is not function:  # as it is with NUMBA_DISABLE_JIT
            kernel.compile = functools.partial(_load_or_compile, kernel, kernel.compile)
        return kernel

    return decorate


@global_compiler_lock
def _load_or_compile(kernel: Any, plain: Callable[[Any], Any], signature: Any) -> Any:
    """With numba's cache, in a folder for this signature alone.

    In a shared one numba numbers signatures as they come, with no lock. Two workers can take the
    same number, and one's code is then loaded for the other's types.
    """
    if parent := cache_folder():
        folder = parent / _digest((kernel.__module__, kernel.__qualname__, signature))
        for _ in range(2):
            try:
                _cache_in(folder, kernel)
                return plain(signature)
            except numba.NumbaError:
                raise
            except Exception:  # a full disk, or a file that a power cut has left unreadable
                shutil.rmtree(folder, ignore_errors=True)
    kernel._cache.disable()
    return plain(signature)


def _cache_in(folder: Path, kernel: Any) -> None:
    """What `cache=True` does. numba takes the place from a setting that all libraries share."""
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        kernel.enable_caching()
    finally:
        config.CACHE_DIR = usual
    if Path(kernel.stats.cache_path).parent != folder:  # numba's own places may hold stale code
        raise PermissionError(folder)


def cache_folder() -> Path | None:
    """For these sources on this kind of node. None if no place is both writable and private."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    user = os.getuid() if hasattr(os, "getuid") else None
    for place in filter(None, (vars(numba.config)["CACHE_DIR"], platformdirs.user_cache_dir())):
        with suppress(OSError, RuntimeError):
            root = Path(place).expanduser().absolute() / f"bbseg-{user or 0}"
            root.mkdir(0o700, parents=True, exist_ok=True)
            # Whoever can write there can run code as this user.
            found = root.lstat()
            if user is None or (found.st_uid == user and not found.st_mode & 0o022):
                return _in_use(root / _digest((SOURCES, processor, versions)))
    return None


@functools.cache
def _in_use(folder: Path) -> Path:
    """Mark it as used, and clear away old ones. A process that loses its own compiles anew."""
    folder.mkdir(0o700, exist_ok=True)
    os.utime(folder)
    with suppress(FileNotFoundError):  # another process is at it
        ages = sorted(
            (time.time() - each.stat().st_mtime, each) for each in folder.parent.iterdir()
        )
        for rank, (age_s, each) in enumerate(ages):
            if each != folder and (rank >= KEPT_FOLDERS or age_s > KEPT_S):
                shutil.rmtree(each, ignore_errors=True)
    return folder
