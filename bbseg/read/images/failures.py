"""Why an input could not be read, once trying again has not helped."""

import errno
import importlib
import os
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from bbseg.errors import BbsegError, StorageError
from bbseg.files.retries import causes, error_code, http_status, is_passing, reason, wait_after

Result = TypeVar("Result")

CONVERT = "Convert it to OME-TIFF with Fiji's Bio-Formats, or to OME-Zarr with bioformats2raw."
_LACKING_FEATURE = re.compile(
    r"not (supported|implemented|available)|unsupported|unknown codec|requires the", re.IGNORECASE
)


def damaged(path: str, why: str) -> BbsegError:
    return BbsegError(
        f"Cannot read {path}: {why.rstrip('.')}. "
        "The file may be truncated or corrupt: copy or export it again."
    )


def unsupported(path: str, feature: str, remedy: str = CONVERT) -> BbsegError:
    return BbsegError(f"{path} has {feature}, which bbseg does not read. {remedy}")


def optional_library(name: str, path: str, package: str = "") -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = package or name.partition(".")[0]
        raise BbsegError(
            f"Reading {path} needs the {package} package. Run `pip install {package}`, "
            'or `pip install ".[formats]"` in the bbseg checkout for every format.'
        ) from error


def reading(path: str, read: Callable[..., Result], *arguments: Any) -> Result:
    """Call `read`, again after a failure, and explain what it goes on raising."""
    failures = 0
    while True:
        try:
            return read(*arguments)
        except Exception as error:  # each library has its own kinds of exception
            time.sleep(next_wait(path, error, failures))
            failures += 1


def next_wait(path: str, error: Exception, earlier_failures: int) -> float:
    """Seconds until the next try; raises the explanation if there is to be none."""
    for cause in causes(error):
        if isinstance(cause, BbsegError):  # a library may have wrapped it
            raise cause
    if (wait := wait_after(error, earlier_failures)) is not None:
        return wait
    if is_passing(error):
        raise StorageError(
            f"Cannot read {path}: the storage failed {earlier_failures + 1} times in a row "
            f"({reason(error)}). Once it is back, repeat the command; a run resumes."
        ) from error
    raise _explained(path, error) from error


def _explained(path: str, error: Exception) -> BbsegError:
    code, status, why = error_code(error), http_status(error), reason(error)
    if code == errno.ENOMEM or any(isinstance(cause, MemoryError) for cause in causes(error)):
        return BbsegError(
            f"Out of memory while reading {path} ({why}). Use fewer --workers or a smaller "
            "--block, or save the stack in smaller chunks or tiles."
        )
    if isinstance(error, PermissionError) or status in (401, 403):
        return StorageError(f"Cannot read {path}: permission denied. Check your access to it.")
    if isinstance(error, FileNotFoundError):
        return BbsegError(f"Cannot read {path}: {error.filename or error} is missing.")
    if status or type(error).__module__.startswith(("aiohttp", "botocore")):
        return StorageError(f"Cannot read {path}: {why}. Check the address and your credentials.")
    # A seek to an absurd offset gives EINVAL: that is the file's fault.
    if code and code not in (errno.EINVAL, errno.EOVERFLOW, errno.ENOENT):
        return StorageError(f"Cannot read {path}: {os.strerror(code)}. Mend that, and try again.")
    if _LACKING_FEATURE.search(why) or isinstance(error, NotImplementedError | ImportError):
        return unsupported(path, f"a codec or layout ({why})")
    return damaged(path, why)
