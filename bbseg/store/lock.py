"""One writer to a result at a time, on any file system or object store.

Each contender leaves a claim and then looks for others, so two can never both miss each other.
File locks would not do: object stores have none, and on cluster file systems they are often
local to a node.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from bbseg.errors import BbsegError, StorageError
from bbseg.files.folder import Folder
from bbseg.files.retries import reason
from bbseg.files.writes import DRAFT

CLAIMS = "bbseg/locks"
BEAT_S = 3.0
# A claim from another machine is dead once it has not been renewed for this long.
SILENCE_S = 30.0
ATTEMPTS = 3
# Claims of this process that a failing storage kept it from taking back.
_given_up: set[str] = set()


@contextmanager
def locked(root: Folder) -> Iterator[str]:
    """Hold the result at `root`, or raise if a live process does. Gives the claim's address."""
    claims, name = root / CLAIMS, f"{uuid.uuid4().hex}.json"
    me = {"machine": _machine(), "pid": os.getpid(), "born": psutil.Process().create_time()}
    stop = threading.Event()

    def renew() -> None:
        try:
            claims.write_json(name, {**me, "renewed": time.time()})
        except StorageError as error:
            raise StorageError(
                f"Cannot write to {root.url} ({reason(error.__cause__ or error)}). "
                "Check its path, permissions and space."
            ) from error

    def keep_renewing() -> None:
        while not stop.wait(BEAT_S):
            with suppress(BbsegError):  # a full disk is for the run itself to report
                renew()

    heart = threading.Thread(target=keep_renewing, daemon=True)
    try:
        for _ in range(ATTEMPTS):
            holder = _live_claim(claims, name)
            if holder is not None:
                break
            renew()
            if not _others(claims, name):
                break
            # Two arrived at once: both step back, and one returns sooner.
            claims.remove(name)
            time.sleep(random.SystemRandom().uniform(0, 0.5))
        if not claims.exists(name):
            who = f" (process {holder['pid']} on {holder['machine'][0]})" if holder else ""
            raise BbsegError(
                f"Another bbseg{who} is writing to {root.url}. Wait for it to end, or stop it."
            )
        heart.start()
        yield (claims / name).url
    finally:
        stop.set()
        if heart.is_alive():
            heart.join()
        try:
            claims.remove(name)
        except StorageError:  # to others, the claim is dead once this process is
            _given_up.add(name)


def is_vacant(root: Folder) -> bool:
    """Empty, but for what a run leaves that is killed before its first record."""

    def names(folder: Folder) -> set[str]:
        return {name for name in folder.names() if not name.endswith(DRAFT)}

    empty = names(root) <= {"bbseg"} and names(root / "bbseg") <= {"locks"}
    return empty and root.file_size() is None


def _others(claims: Folder, mine: str) -> list[str]:
    return [name for name in claims.names() if name.endswith(".json") and name != mine]


def _live_claim(claims: Folder, mine: str) -> dict[str, Any] | None:
    """The claim of a live process, if there is one. Removes those of dead ones."""
    for name in _others(claims, mine):
        with suppress(FileNotFoundError):
            with suppress(ValueError):  # empty after a power cut
                claim = claims.read_json(name)
                if name not in _given_up and _alive(claims, name, claim):
                    return dict(claim)
            claims.remove(name)
    return None


def _alive(claims: Folder, name: str, claim: dict[str, Any]) -> bool:
    if claim["machine"] == _machine():
        try:
            process = psutil.Process(claim["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            if abs(process.create_time() - claim["born"]) < 2:
                return True
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    # Clocks differ between machines, so a recent claim is watched rather than dated.
    if time.time() - claim["renewed"] > 20 * SILENCE_S:
        return False
    deadline = time.monotonic() + SILENCE_S
    while time.monotonic() < deadline:
        time.sleep(BEAT_S / 6)
        if claims.read_json(name) != claim:
            return True
    return False


def _machine() -> list[str]:
    """Where a process id means something: containers may share a host name but not their ids."""
    namespace = Path("/proc/self/ns/pid")
    return [socket.gethostname(), str(namespace.readlink()) if namespace.is_symlink() else ""]
