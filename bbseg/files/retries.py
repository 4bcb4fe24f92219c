"""Trying a storage call again, and saying why it failed. Only "no such file" means absent."""

import errno
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from bbseg.errors import BbsegError, MissingError, StorageError

Result = TypeVar("Result")

WAITS_S: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0, 8.0)
RESUME = "the same command resumes from the finished blocks"
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_FULL_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Network file systems have many ways to stumble, so the list is of the codes that will not pass.
_LASTING_CODES = {
    *_FULL_CODES,
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG),
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.EINVAL, errno.EOVERFLOW, errno.ENOSYS),
    *(errno.ENOMEM, errno.EMFILE),
}
# By name, since aiohttp and botocore are optional.
_PASSING_CLASSES = {
    *("ConnectionError", "TimeoutError", "ClientConnectionError", "ClientPayloadError"),
    *("HTTPClientError", "IncompleteReadError"),
}
# Windows says this of a name with * or ? in it.
_INVALID_NAME = 123
# HDF5, libCZI and tifffile report a failed system call only in words.
_CODE_IN_WORDS = re.compile(r"(?:errno ?= ?|(?:OS|Permission|Timeout|BlockingIO)Error\()(\d+)")


def retrying(url: object, call: Callable[..., Result], *arguments: Any) -> Result:
    """`call(*arguments)`, which touches only `url` and is safe to repeat, or a `StorageError`."""
    failures = 0
    while True:
        try:
            return call(*arguments)
        except (BbsegError, MemoryError):
            raise
        except Exception as error:  # each storage library has errors of its own
            if is_absent(error):
                raise MissingError(f"{url} is missing. Restore it from a copy.") from error
            if (wait := wait_after(error, failures)) is None:
                raise explained(url, error) from error
        time.sleep(wait)
        failures += 1


def wait_after(error: Exception, earlier_failures: int) -> float | None:
    """Seconds until the next try, or None if there is to be none.

    Every error earns a second try: a file server may deny access for a moment, and a library may
    hide a failed call behind an error of its own.
    """
    if is_passing(error):
        waits = WAITS_S
    else:
        waits = (0.0,) if error_code(error) in (None, errno.ENOENT) else WAITS_S[:1]
    return waits[earlier_failures] if earlier_failures < len(waits) else None


def explained(url: object, error: Exception) -> StorageError:
    where, why, code = f" at {url}" if url else "", reason(error), error_code(error)
    if code in _FULL_CODES:
        return StorageError(f"The disk is full{where} ({why}). Free some space; {RESUME}.")
    if isinstance(error, PermissionError) or code == errno.EROFS:
        return StorageError(f"Access is denied{where} ({why}). Check the permissions.")
    return StorageError(f"The storage failed{where} ({why}). Once that is mended, {RESUME}.")


def reason(error: BaseException) -> str:
    if status := http_status(error):
        return f"HTTP {status}"
    text = getattr(error, "strerror", None) or str(error)
    return text[:300].rstrip(".") or type(error).__name__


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


def is_of_storage(error: BaseException) -> bool:
    """Rather than of a socket, a process or a bug."""
    if isinstance(error, OSError) and (error.filename or isinstance(error, PermissionError)):
        return True
    codes = (*_FULL_CODES, errno.EROFS, errno.EIO, errno.ESTALE)
    library = type(error).__module__.partition(".")[0]
    return getattr(error, "errno", None) in codes or library in ("aiohttp", "botocore")


def is_absent(error: BaseException) -> bool:
    """fsspec calls a file on a web server missing whatever went wrong, but keeps the cause."""
    if getattr(error, "winerror", None) == _INVALID_NAME:
        return True
    return isinstance(error, FileNotFoundError | NotADirectoryError) and not is_passing(error)


def is_passing(error: BaseException) -> bool:
    return (
        http_status(error) in _PASSING_STATUSES
        or error_code(error) not in (None, *_LASTING_CODES)
        or bool(_class_names(error) & _PASSING_CLASSES)
    )


def is_unreachable(error: BaseException) -> bool:
    """No server took the call, which at first contact is mostly a mistyped address."""
    return bool(_class_names(error) & {"ClientConnectorError", "EndpointConnectionError"})


def _class_names(error: BaseException) -> set[str]:
    return {kind.__name__ for cause in causes(error) for kind in type(cause).__mro__}
