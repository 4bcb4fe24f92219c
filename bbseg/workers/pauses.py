"""Noticing that Dask has paused every worker, which it does in silence and maybe for ever."""

import time
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from bbseg.errors import BbsegError
from bbseg.files.retries import RESUME
from bbseg.workers.progress import say

# A short pause is Dask's way to let a large task finish alone.
QUIET_S = 15.0
PAUSED = (
    "Dask has paused every worker for lack of memory. Start them with a higher --memory-limit, "
    "fewer threads or DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False, or choose a smaller --block"
)


def patience_s() -> float:
    """How long a run waits for a worker that can work."""
    return float(parse_timedelta(dask.config.get("bbseg.worker-timeout", "60s")))


class Pauses:
    """Call `check` now and then, while tasks wait."""

    def __init__(self, client: Client) -> None:
        self.client, self._patience_s = client, patience_s()
        self._since: float | None = None
        self._warned = False

    def check(self) -> None:
        """Warns, and later gives up unless a task is still running and so may free memory."""
        client: Any = self.client
        now = time.monotonic()
        if client.sync(client.scheduler.ncores_running) or not client.nthreads():
            self._since = None
            return
        if self._since is None:
            self._since = now
        if now - self._since >= QUIET_S and not self._warned:
            self._warned = True
            say(f"Warning: {PAUSED}.")
        if now - self._since > self._patience_s:
            busy = client.run(
                lambda dask_worker: bool(dask_worker.state.executing), on_error="ignore"
            )
            if not any(busy.values()):
                raise BbsegError(f"{PAUSED}; {RESUME}.")
