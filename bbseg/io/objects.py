"""Files behind URLs, by their exact names. fsspec takes a name for a pattern when it deletes."""

import errno
import glob
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import fsspec

REQUESTS_AT_ONCE = 8


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def locate(url: str) -> tuple[Any, str]:
    """The file system that holds `url`, and the path within it."""
    first, mark, rest = url.partition("::")
    # fsspec chains file systems with "::", but it may also be part of a name.
    literal = mark and "://" in first and "://" not in rest
    system, path = fsspec.url_to_fs(first if literal else url, use_listings_cache=False)
    return system, system._strip_protocol(url) if literal else path


def files_below(system: Any, path: str) -> dict[str, dict[str, Any]]:
    """The details of each file at or below `path`."""
    try:
        # S3 lists a whole tree at once. Others' `find` passes over a folder that fails.
        if "s3" in system.protocol:
            entries = list(system.find(path, detail=True).values())
        else:
            entries = system.ls(path, detail=True)
    except FileNotFoundError:
        return {}
    found = {}
    for entry in entries:
        if entry["type"] != "directory" and not entry["name"].endswith("/"):
            found[entry["name"]] = entry
        elif "s3" not in system.protocol and entry["name"].rstrip("/") != path:
            found |= files_below(system, entry["name"].rstrip("/"))
    return found


def remove(system: Any, path: str) -> None:
    """Delete the file at `path`, or all below it."""
    if not (names := list(files_below(system, path))):
        return
    if any(map(glob.has_magic, names)):
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list(pool.map(system.rm_file, names))
    else:
        system.rm(path, recursive=True)  # a thousand in a request, on S3
    if files_below(system, path):  # S3 does not raise for those that it failed to delete
        raise OSError(errno.EIO, "some files were not deleted")
