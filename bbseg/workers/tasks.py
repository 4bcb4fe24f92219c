"""What surrounds every task on a worker: one thread, and errors that a user can act on."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

import bbseg
from bbseg.errors import BbsegError, DamagedError
from bbseg.files import retries

T = TypeVar("T")
SAME_VERSION = "Start the workers from an environment with the same version."
LESS_MEMORY = (
    "Give each worker more memory, with fewer --workers or more `memory` in the SLURM file, "
    "or choose a smaller --block."
)


def run_task(version: str, title: str, function: Callable[..., T], *args: Any) -> T:
    """A worker that joins mid-run is given tasks before the driver has looked at it."""
    if version != bbseg.__version__:
        raise BbsegError(f"A worker has bbseg {bbseg.__version__}, not {version}. {SAME_VERSION}")
    # Never lifted here: other threads of this worker may be in the middle of a task.
    one_thread()
    _make_room_for(title)
    with known_causes():
        return function(*args)


@functools.lru_cache(maxsize=1)
def _make_room_for(_title: str) -> None:
    """Once for each kind of task. glibc keeps what the last kind freed, in unsuitable pieces."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def one_thread() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread from now on; leaving the context lifts the limit."""
    return _thread_pools().limit(limits=1)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    if any(os.environ.get(name) != "1" for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")):
        import_module("sklearn.cluster")  # a library loaded later would escape the limit
    return ThreadpoolController()


@contextmanager
def known_causes() -> Iterator[None]:
    """Turn failures of the machine, as opposed to bugs, into a `BbsegError`."""
    try:
        yield
    except BbsegError:
        raise
    except MemoryError as error:
        raise BbsegError(f"Out of memory ({error}). {LESS_MEMORY}") from error
    except Exception as error:
        if retries.is_of_storage(error):
            raise retries.explained(getattr(error, "filename", None), error) from error
        if isinstance(error, ValueError) and "checksum do not match" in str(error):  # Zarr's
            raise DamagedError.at("A file of voxels") from error
        raise
