"""Running tasks on a Dask cluster, and the resumable block map."""

import asyncio
import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from dask.utils import key_split
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

import bbseg
from bbseg.errors import BbsegError
from bbseg.files.folder import Folder, Table
from bbseg.files.retries import RESUME
from bbseg.grid import Block, Grid
from bbseg.workers.pauses import Pauses
from bbseg.workers.progress import counting
from bbseg.workers.tasks import LESS_MEMORY, run_task

T = TypeVar("T")
# The scheduler knows of this many tasks at a time, or of four a thread if that is more.
WINDOW = 256
WATCH_INTERVAL_S = 2.0
KEY_PREFIX = "bbseg_"


class Runner:
    """Runs functions on `client`, or in this process if it is None.

    `watch` is called every few seconds while tasks run. It returns the number of worker
    threads, and raises if the cluster is beyond hope.
    """

    def __init__(self, client: Client | None = None, watch: Callable[[], int] = lambda: 1) -> None:
        self.client = client
        self._watch = watch
        self._pauses = client and Pauses(client)
        self._watched = time.monotonic()
        self._window, self._interrupted = WINDOW, False

    def interrupt(self) -> None:
        """Have every thread that uses this runner stop, as Ctrl-C stops the main one."""
        self._interrupted = True

    def call(self, function: Callable[..., T], *args: Any) -> T:
        """`function(*args)` as one task."""
        return self.gather([self.submit(function, *args)])[0]

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """A handle to `function(*args)`, which stays on a worker. Handles may be among `args`."""
        if self.client is None:
            return function(*args)
        name = getattr(function, "__name__", "task").strip("_")
        return self._submit((f"{KEY_PREFIX}{name}-{uuid.uuid4().hex}", 0), function, args)

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        """The values behind `handles`, in order."""
        if self.client is None or not handles:
            return list(handles)
        with cluster_failures(key_split(handles[0].key).removeprefix(KEY_PREFIX)):
            return self._values(handles)

    def map(
        self, title: str, function: Callable[..., T], items: Sequence[Any] | Grid, *args: Any
    ) -> Iterator[T]:
        """`function(item, *args)` for each item, yielded as they finish, in no fixed order."""
        return self._counted(title, function, ((item, *args) for item in items), len(items), 0)

    def map_blocks(
        self,
        title: str,
        function: Callable[..., Table | None],
        blocks: Sequence[Block] | Grid,
        marks: Folder,
        *args: Any,
    ) -> None:
        """`function(block, *args)` for each block that has no done mark in `marks` yet.

        The mark is the table that the function returns: `marks.read_table(block.index)`.
        """
        done = set(marks.names())
        left = [block for block in blocks if f"{block.index}.npz" not in done]
        calls = ((block, function, marks, *args) for block in left)
        for _ in self._counted(title, _run_and_mark, calls, len(blocks), len(blocks) - len(left)):
            pass

    def _counted(
        self, title: str, function: Callable[..., T], calls: Iterable[tuple], total: int, done: int
    ) -> Iterator[T]:
        if self.client is None:
            yield from itertools.starmap(function, calls)
            return
        results: Any = self._results(title, function, calls)
        with counting(title, total, done) as advance, closing(results):
            for result in results:
                advance()
                yield result

    def _results(
        self, title: str, function: Callable[..., T], calls: Iterable[tuple]
    ) -> Iterator[T]:
        # Keys of one group wait on the scheduler, not on a worker that may be slow or may die.
        group = f"{KEY_PREFIX}{title}-{uuid.uuid4().hex}"
        waiting = enumerate(calls)
        running: set[Future] = set()
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        try:
            with cluster_failures(title):
                while True:
                    room = max(self._window - len(running), 0)
                    for number, args in itertools.islice(waiting, room):
                        future = self._submit((group, number), function, args)
                        future.add_done_callback(finished.put)
                        running.add(future)
                    if not running:
                        return
                    batch = self._next_finished(finished)
                    results = self._values(batch)
                    running.difference_update(batch)
                    for future in batch:
                        future.release()
                    yield from results
        finally:
            for future in running:
                future.release()

    def _submit(self, key: tuple[str, int], function: Callable[..., Any], args: tuple) -> Future:
        assert self.client is not None
        title = key[0].rpartition("-")[0]
        return self.client.submit(run_task, bbseg.__version__, title, function, *args, key=key)

    def _values(self, futures: Sequence[Future]) -> list[Any]:
        """Even a finished task may have to wait for a new worker, if its own has since died."""
        assert self.client is not None
        gathering = self.client.gather(list(futures), direct=False, asynchronous=True)
        loop: Any = self.client.loop
        values = asyncio.run_coroutine_threadsafe(gathering, loop.asyncio_loop)
        try:
            while not wait([values], WATCH_INTERVAL_S).done:
                self._keep_watch()
            return list(values.result())
        finally:
            values.cancel()

    def _keep_watch(self) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        if time.monotonic() - self._watched >= WATCH_INTERVAL_S:
            self._window = max(WINDOW, 4 * self._watch())
            if self._pauses:
                self._pauses.check()
            self._watched = time.monotonic()

    def _next_finished(self, finished: "queue.SimpleQueue[Future]") -> list[Future]:
        while True:
            self._keep_watch()
            try:
                first = finished.get(timeout=WATCH_INTERVAL_S)
            except queue.Empty:
                continue
            return [first, *(finished.get() for _ in range(min(finished.qsize(), 31)))]


@contextmanager
def cluster_failures(title: str) -> Iterator[None]:
    """Explain the loss of workers or of the scheduler."""
    try:
        yield
    except KilledWorker as error:
        raise BbsegError(
            f"Workers died {error.allowed_failures + 1} times on one task of '{title}', most "
            f"likely for lack of memory. {LESS_MEMORY}"
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise BbsegError(
            f"The Dask scheduler was lost or restarted during '{title}'. Once it is back, {RESUME}."
        ) from error


def _run_and_mark(
    block: Block, function: Callable[..., Table | None], marks: Folder, *args: Any
) -> None:
    marks.write_table(block.index, function(block, *args) or {})
