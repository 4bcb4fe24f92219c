"""Checking that there are workers, and that each can do the work."""

import time
from dataclasses import dataclass
from typing import Any

from dask.utils import format_bytes
from distributed import Client

import bbseg
from bbseg.errors import BbsegError, StorageError
from bbseg.files.folder import Folder
from bbseg.files.retries import RESUME, reason
from bbseg.workers import pauses
from bbseg.workers.local import WORKER_BYTES
from bbseg.workers.progress import duration, say
from bbseg.workers.runner import KEY_PREFIX, cluster_failures
from bbseg.workers.tasks import LESS_MEMORY, SAME_VERSION


@dataclass(frozen=True)
class Needs:
    """What a worker must have: memory for each of its threads, and sight of some paths."""

    task_bytes: int = 0
    paths: tuple[str, ...] = ()


def check_memory(needs: Needs, thread_bytes: float) -> None:
    if 0 < thread_bytes < needs.task_bytes:
        raise BbsegError(
            f"A block needs about {format_bytes(needs.task_bytes)} of memory, but the workers "
            f"have {format_bytes(int(thread_bytes))} for each thread. {LESS_MEMORY}"
        )


class Watch:
    """Call it now and then: it checks workers as they join, and gives up if there are none."""

    def __init__(self, client: Client, needs: Needs) -> None:
        self.client = client
        self.needs = needs
        self.patience_s = pauses.patience_s()
        self.checked: set[str] = set()
        self._empty_since: float | None = None
        self._warned = False

    def __call__(self) -> int:
        """The number of worker threads."""
        if self.client.status != "running":
            raise BbsegError(f"The Dask scheduler was lost. Once it is back, {RESUME}.")
        with cluster_failures("checking the workers"):
            threads = self.client.nthreads()
            if joined := sorted(set(threads) - self.checked):
                self._check(joined)
        if threads:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
        elif time.monotonic() - self._empty_since > self.patience_s:
            raise BbsegError(f"No worker for {duration(self.patience_s)}. {self.advice()}")
        return sum(threads.values())

    def advice(self) -> str:
        address = self.client.scheduler_info()["address"]
        return f"Start some with `dask worker {address}`, or read their logs; {RESUME}."

    def wait_for_workers(self) -> None:
        if not self():
            say(f"Waiting for workers, for up to {duration(self.patience_s)}")
            while not self():
                time.sleep(0.25)

    def _check(self, addresses: list[str]) -> None:
        first = not self.checked
        replies = self.client.run(
            _describer(), self.needs.paths, first, workers=addresses, on_error="ignore"
        )
        for address, found in replies.items():
            if found["version"] != bbseg.__version__:
                raise BbsegError(
                    f"The worker at {address} has {found['problem'] or 'bbseg ' + found['version']}"
                    f", but this is bbseg {bbseg.__version__}. {SAME_VERSION}"
                )
            if found["unseen"]:
                raise BbsegError(
                    f"The worker at {address} cannot see {found['unseen'][0]}. The input and the "
                    "output must have the same path on every worker: use a shared file system, or "
                    "a URL whose credentials the workers have."
                )
            check_memory(self.needs, found["thread_bytes"])
            self._warn_of_nanny(found["fatal_bytes"], found["threads"])
            self.checked.add(address)

    def _warn_of_nanny(self, fatal_bytes: float, threads: int) -> None:
        needed = threads * self.needs.task_bytes + WORKER_BYTES
        if self.needs.task_bytes and 0 < fatal_bytes < needed and not self._warned:
            self._warned = True
            say(
                f"Warning: Dask kills these workers at {format_bytes(int(fatal_bytes))} of memory, "
                f"and each needs about {format_bytes(needed)}. Start them with a higher "
                "--memory-limit or fewer threads, or choose a smaller --block."
            )


def unseen(paths: tuple[str, ...]) -> list[str]:
    """Those that this process cannot find or read, each with the reason if there is one."""
    found = []
    for path in paths:
        try:
            if not (place := Folder(path)).reachable():
                found.append(path)
            elif place.local and place.file_size():
                place.read_bytes("", 0, 1)
        except StorageError as error:
            found.append(f"{path} ({reason(error.__cause__ or error)})")
    return found


def _describer() -> Any:
    """A nested function is sent whole, so it runs even on a worker that has no bbseg."""
    prefix, wanted = KEY_PREFIX, bbseg.__version__

    def look(paths: tuple[str, ...]) -> dict[str, Any]:
        try:
            from bbseg import __version__ as version
        except ImportError as error:
            return {"version": None, "problem": f"no working bbseg ({error})"}
        if version != wanted:
            return {"version": version, "problem": ""}
        from bbseg.workers.checks import unseen

        return {"version": version, "problem": "", "unseen": unseen(paths)}

    async def describe(paths: tuple[str, ...], settle: bool, dask_worker: Any) -> dict[str, Any]:
        import asyncio

        import dask

        # Tasks of an interrupted run cannot be stopped, and must not write into the next one.
        while settle and any(
            task.state == "cancelled" and prefix in str(task.key)
            for task in dask_worker.state.executing
        ):
            await asyncio.sleep(0.1)
        memory = dask_worker.memory_manager.memory_limit or 0
        threads = dask_worker.state.nthreads
        fatal = dask.config.get("distributed.worker.memory.terminate") if dask_worker.nanny else 0
        found = await asyncio.to_thread(look, paths)
        sizes = {"thread_bytes": memory / threads, "fatal_bytes": memory * (fatal or 0)}
        return {**found, **sizes, "threads": threads}

    return describe
