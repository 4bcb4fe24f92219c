"""A cluster on this machine, on loopback, within the cores and memory that it is allowed."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import LocalCluster
from distributed.core import Status
from distributed.system import MEMORY_LIMIT

from bbseg.execution.launch import START_METHOD, warm_up

LOOPBACK = "127.0.0.1"
# The interpreter with its libraries, before any voxel is read.
WORKER_BYTES = 300 * 2**20
RESTART_S = 5.0
CONFIG = {
    "distributed.worker.multiprocessing-method": START_METHOD,
    "distributed.worker.profile.enabled": False,
    # Every core has a worker, so what Dask spends on watching itself is taken from them.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "2s",
    # Workers share one pool of memory, so one of them may use more than its even part.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def worker_count(asked: int | None, task_bytes: int) -> int:
    """One worker a core, or as many as have room for a task each."""
    return asked or max(1, min(CPU_COUNT, MEMORY_LIMIT // (task_bytes + WORKER_BYTES)))


@contextmanager
def local_cluster(workers: int, processes: bool) -> Iterator[LocalCluster]:
    if processes:
        warm_up()
    with (
        dask.config.set(CONFIG),
        tempfile.TemporaryDirectory(prefix="bbseg-", ignore_cleanup_errors=True) as scratch,
    ):
        cluster = LocalCluster(
            n_workers=workers if processes else 1,
            threads_per_worker=1 if processes else workers,
            processes=processes,
            memory_limit=MEMORY_LIMIT // workers if processes else MEMORY_LIMIT,
            # Dask's in-process transport looks up this machine's public address.
            protocol="tcp://",
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        )
        try:
            yield cluster
        finally:
            if processes:
                _kill_workers(cluster)
            with suppress(AssertionError):  # Dask's, about a worker that never started
                cluster.close()


def _kill_workers(cluster: LocalCluster) -> None:
    """Asked politely, a worker would first finish its block. Every write is atomic."""
    for nanny in list(cluster.workers.values()):
        nanny.status = Status.closing_gracefully  # or it would start another
        # Dask fails to close a nanny that is just replacing its worker.
        deadline = time.monotonic() + RESTART_S
        while nanny.process and not nanny.pid and time.monotonic() < deadline:
            time.sleep(0.01)
        if pid := nanny.pid:
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()
