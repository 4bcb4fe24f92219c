"""dask-jobqueue's cluster, made to grow and shrink by whole jobs and to cancel only its own."""

import asyncio
import math
import time
import uuid
from collections import defaultdict
from typing import Any

from distributed.deploy import Adaptive, ProcessInterface

from bbseg.workers.jobqueue import SLURMCluster
from bbseg.workers.slurm_queue import Queue, Refused
from bbseg.workers.slurm_script import Job


class QueuedJob(Job):
    """dask-jobqueue would take the first number that sbatch prints for the id, and cancel that."""

    def __init__(self, *args: Any, run_queue: Queue, **options: Any) -> None:
        super().__init__(*args, **options)
        self.run_queue = run_queue
        self.refusal = ""
        self.created = time.monotonic()

    async def start(self) -> None:
        try:
            with self.job_file() as path:
                self.job_id = await asyncio.to_thread(self.run_queue.submit, path)
        except Refused as error:  # raised here, it would only be logged
            self.refusal = str(error)
        await ProcessInterface.start(self)

    async def close(self) -> None:
        if self.job_id:
            await asyncio.to_thread(self.run_queue.cancel, self.job_id)
        await ProcessInterface.close(self)


class JobCluster(SLURMCluster):
    job_cls: Any = QueuedJob

    def _new_worker_name(self, _number: int) -> str:
        # Never used twice: 15 s after losing a worker, Dask cancels whichever job has its name.
        return f"job-{uuid.uuid4().hex[:8]}"

    async def replace(self, ended: list[str], least_jobs: int) -> None:
        await self.scale_down(ended)
        # Counted on the event loop, where `WholeJobs` cannot change it in between.
        self.scale(jobs=max(len(self.worker_spec), least_jobs))
        await self


class WholeJobs(Adaptive):
    """Dask counts workers, and to shed one it cancels its whole job, even a waiting or busy one.

    Here a job is given up only once it has started and stood idle. One that waits costs nothing,
    and its place in the queue may be needed by the next stage.
    """

    def __init__(self, cluster: JobCluster, cores: int, **options: Any) -> None:
        super().__init__(cluster, **options)
        self.cores = cores
        self._idle_checks: dict[str, int] = {}

    async def recommendations(self, target: int) -> dict[str, Any]:
        cluster: Any = self.cluster
        workers: dict[str, list[Any]] = defaultdict(list)
        for worker in cluster.scheduler.workers.values():
            job = worker.name.rpartition("-")[0] if self.cores > 1 else worker.name
            workers[job].append(worker)
        started = [job for job in cluster.worker_spec if job in workers]
        self._idle_checks = {
            job: self._idle_checks.get(job, 0) + 1
            for job in started
            if not any(worker.processing for worker in workers[job])
        }
        wanted = math.ceil(target / self.cores)
        if wanted > len(cluster.worker_spec):
            return {"status": "up", "n": target}
        idle = [job for job, checks in self._idle_checks.items() if checks >= self.wait_count]
        if spare := idle[: max(len(started) - wanted, 0)]:
            return {"status": "down", "workers": [w.name for job in spare for w in workers[job]]}
        return {"status": "same"}
