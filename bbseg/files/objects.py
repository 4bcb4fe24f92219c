"""Files behind URLs, by their exact names. fsspec takes a name for a pattern when it deletes."""

import errno
import glob
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import fsspec

REQUESTS_AT_ONCE = 8
S3 = ("s3", "s3a")


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def options(url: str) -> dict[str, Any]:
    """For fsspec. Many S3 stores reject the checksums that botocore adds unasked."""
    checksums = {
        name: os.environ.get(f"AWS_{name.upper()}", "when_required")
        for name in ("request_checksum_calculation", "response_checksum_validation")
    }
    found = {}
    for protocol in {link.partition("://")[0] for link in url.split("::")} & set(S3):
        given = fsspec.config.apply_config(fsspec.get_filesystem_class(protocol), {})
        found[protocol] = {"config_kwargs": checksums | given.get("config_kwargs", {})}
    return found


def locate(url: str) -> tuple[Any, str]:
    """The file system that holds `url`, and the path within it."""
    first, mark, rest = url.partition("::")
    # fsspec chains file systems with "::", but it may also be part of a name.
    literal = mark and "://" in first and "://" not in rest
    address = first if literal else url
    system, path = fsspec.url_to_fs(address, use_listings_cache=False, **options(address))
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
    on_s3 = "s3" in system.protocol
    # S3's own list has the empty objects that stand for folders, too.
    if not (names := list(system.find(path) if on_s3 else files_below(system, path))):
        return
    # To delete many at once takes a checksum, and S3 stores differ on which.
    if on_s3 or any(map(glob.has_magic, names)):
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list(pool.map(system.rm_file, names))
    else:
        system.rm(path, recursive=True)
    if files_below(system, path):  # not every store raises for those that it failed to delete
        raise OSError(errno.EIO, "some files were not deleted")
