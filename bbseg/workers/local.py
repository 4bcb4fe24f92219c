"""A cluster on this machine, for this run alone, within the cores and memory that it is allowed."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Nanny, Security, SpecCluster
from distributed.comm import inproc
from distributed.core import Status
from distributed.system import MEMORY_LIMIT

from bbseg.workers.launch import START_METHOD, warm_up
from bbseg.workers.ports import LOOPBACK, STRICT_TLS, Scheduler, Worker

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
    # No page is served, so none need be imported.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def worker_count(asked: int | None, task_bytes: int) -> int:
    """One worker a core, or as many as have room for a task each."""
    return asked or max(1, min(CPU_COUNT, MEMORY_LIMIT // (task_bytes + WORKER_BYTES)))


@contextmanager
def local_cluster(workers: int, processes: bool) -> Iterator[SpecCluster]:
    """Processes talk over loopback, with a key made for them. Threads open no port."""
    with (
        dask.config.set(CONFIG | STRICT_TLS if processes else CONFIG),
        tempfile.TemporaryDirectory(prefix="bbseg-", ignore_cleanup_errors=True) as scratch,
    ):
        count = workers if processes else 1
        worker: dict[str, Any] = {
            "nthreads": workers // count,
            "memory_limit": MEMORY_LIMIT // count,
            "local_directory": scratch,
            "silence_logs": logging.CRITICAL,
        }
        if processes:
            warm_up()
            link = {"protocol": "tls://", "host": LOOPBACK, "security": Security.temporary()}
            spec = {"cls": Nanny, "options": link | worker | {"worker_class": Worker}}
        else:
            # Only a part of names, for which Dask would look up this machine's public address.
            inproc.global_manager._ip = inproc.global_manager._ip or LOOPBACK
            link = {"protocol": "inproc://"}
            spec = {"cls": Worker, "options": link | worker}
        cluster = SpecCluster(
            workers=dict.fromkeys(range(count), spec),
            scheduler={"cls": Scheduler, "options": link | {"port": 0, "dashboard": False}},
            security=link.get("security"),
            silence_logs=logging.CRITICAL,
        )
        try:
            yield cluster
        finally:
            if processes:
                _kill_workers(cluster)
            with suppress(AssertionError):  # Dask's, about a worker that never started
                cluster.close()


def _kill_workers(cluster: SpecCluster) -> None:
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
