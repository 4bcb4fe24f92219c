"""Work that must not hold up the window."""

import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qtpy.QtCore import QObject, Signal

from bbseg.errors import BbsegError
from bbseg.workers.tasks import known_causes


class JobQueue(QObject):
    """Does its jobs in order on a thread of its own, and hands each result to the window's."""

    failed = Signal(str)
    _finished = Signal(object, object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.waiting, self._open, self._pool = 0, True, ThreadPoolExecutor(1)
        self._finished.connect(self._deliver)

    def do(self, job: Callable[[], Any], then: Callable[[Any], Any] = lambda _: None) -> None:
        if self._open:
            self.waiting += 1
            self._pool.submit(self._run, job, then)

    def close(self, finish: bool) -> None:
        """Jobs that have not begun are dropped, unless they are to `finish`."""
        self._open = False
        self._pool.shutdown(cancel_futures=not finish)

    def _run(self, job: Callable[[], Any], then: Callable[[Any], Any]) -> None:
        try:
            with known_causes():
                value = job()
        except BbsegError as error:
            then, value = self.failed.emit, str(error)
        except Exception as error:  # the pool would swallow it
            traceback.print_exc()
            then, value = self.failed.emit, f"bbseg failed: {error!r}"
        if self._open:
            self._finished.emit(then, value)

    def _deliver(self, then: Callable[[Any], Any], value: Any) -> None:
        try:
            if self._open:
                then(value)
        finally:
            self.waiting -= 1
