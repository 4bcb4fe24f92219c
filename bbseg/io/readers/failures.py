"""Why a read failed: trying again if the cause may pass, and naming it if it does not."""

import errno
import importlib
import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from bbseg.errors import BbsegError

Result = TypeVar("Result")

WAITS_S = (0.5, 1.0, 2.0, 4.0, 8.0)
CONVERT = "Convert it to OME-TIFF with Fiji's Bio-Formats, or to OME-Zarr with bioformats2raw."
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# s3fs turns S3's 503 and 500 into EBUSY and EREMOTEIO. Not every system has every code.
_PASSING_CODES = {
    getattr(errno, name, errno.EIO)
    for name in ("EIO", "ESTALE", "EAGAIN", "EBUSY", "EREMOTEIO", "ETIMEDOUT", "ECONNRESET")
}
# By name, since aiohttp and botocore are optional.
_PASSING_CLASSES = {
    *("ConnectionError", "TimeoutError", "ClientConnectionError", "ClientPayloadError"),
    *("HTTPClientError", "IncompleteReadError"),
}
# HDF5, libCZI and tifffile report a failed system call only in words.
_CODE_IN_WORDS = re.compile(r"(?:errno ?= ?|OSError\()(\d+)")
_LACKING_FEATURE = re.compile(
    r"not (supported|implemented|available)|unsupported|unknown codec|requires the", re.IGNORECASE
)


def damaged(path: str, reason: str) -> BbsegError:
    return BbsegError(
        f"Cannot read {path}: {reason.rstrip('.')}. "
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
    """Call `read`, again after a passing failure, and explain whatever else it raises."""
    waits = iter(WAITS_S)
    while True:
        try:
            return read(*arguments)
        except Exception as error:  # each library has its own kinds of exception
            time.sleep(next_wait(path, error, waits))


def next_wait(path: str, error: Exception, waits: Iterator[float]) -> float:
    """Seconds until the next try; raises the explanation if there is to be none."""
    for cause in causes(error):
        if isinstance(cause, BbsegError):  # a library may have wrapped it
            raise cause
    if not is_passing(error):
        raise _explained(path, error) from error
    if (wait := next(waits, None)) is None:
        raise BbsegError(
            f"Cannot read {path}: the storage failed {len(WAITS_S) + 1} times in a row "
            f"({_reason(error)}). Once it is back, repeat the command; a run resumes."
        ) from error
    return wait


def causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def http_status(error: BaseException) -> int | None:
    statuses = (getattr(cause, "status", None) for cause in causes(error))
    return next((status for status in statuses if isinstance(status, int)), None)


def error_code(error: BaseException) -> int | None:
    for cause in causes(error):
        if isinstance(cause, OSError) and cause.errno:
            return cause.errno
        if match := _CODE_IN_WORDS.search(str(cause)):
            return int(match[1]) or None
    return None


def is_passing(error: BaseException) -> bool:
    classes = {kind.__name__ for cause in causes(error) for kind in type(cause).__mro__}
    return (
        http_status(error) in _PASSING_STATUSES
        or error_code(error) in _PASSING_CODES
        or bool(classes & _PASSING_CLASSES)
    )


def _reason(error: Exception) -> str:
    if status := http_status(error):
        return f"HTTP {status}"
    return str(error)[:300].rstrip(".") or type(error).__name__


def _explained(path: str, error: Exception) -> BbsegError:
    code, status, reason = error_code(error), http_status(error), _reason(error)
    if code == errno.ENOMEM or any(isinstance(cause, MemoryError) for cause in causes(error)):
        return BbsegError(
            f"Out of memory while reading {path} ({reason}). Use fewer --workers or a smaller "
            "--block, or save the stack in smaller chunks or tiles."
        )
    if isinstance(error, PermissionError) or status in (401, 403):
        return BbsegError(f"Cannot read {path}: permission denied. Check your access to it.")
    if isinstance(error, FileNotFoundError):
        return BbsegError(f"Cannot read {path}: {error.filename or error} is missing.")
    if status or type(error).__module__.startswith(("aiohttp", "botocore")):
        return BbsegError(f"Cannot read {path}: {reason}. Check the address and your credentials.")
    # A seek to an absurd offset gives EINVAL: that is the file's fault.
    if code and code not in (errno.EINVAL, errno.EOVERFLOW, errno.ENOENT):
        return BbsegError(f"Cannot read {path}: {os.strerror(code)}. Mend that, and try again.")
    if _LACKING_FEATURE.search(reason) or isinstance(error, NotImplementedError | ImportError):
        return unsupported(path, f"a codec or layout ({reason})")
    return damaged(path, reason)
