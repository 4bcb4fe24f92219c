"""Workers in SLURM jobs: submitted by dask-jobqueue, replaced when they end, always cancelled."""

import logging
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import dask
import psutil
from dask.utils import parse_timedelta
from distributed import Client, Security

from bbseg.errors import BbsegError
from bbseg.files.retries import RESUME
from bbseg.workers.checks import Needs, Watch
from bbseg.workers.ports import STRICT_TLS, Scheduler
from bbseg.workers.progress import say
from bbseg.workers.runner import cluster_failures
from bbseg.workers.slurm_cluster import JobCluster, QueuedJob, WholeJobs
from bbseg.workers.slurm_memory import check_asked, check_granted, granted_bytes
from bbseg.workers.slurm_queue import Queue, Refused
from bbseg.workers.slurm_script import SlurmSettings, job_options, job_script, read_slurm_settings

# SLURM is asked about the jobs only while workers are missing, and no more often than this.
POLL_INTERVAL_S = 5.0
# A job that sbatch refused while it holds others of ours is tried again after this long.
RESUBMIT_S = 60.0
CONFIG = {
    # Jobs end in the ordinary course of things, and each time their tasks take the blame.
    "distributed.scheduler.allowed-failures": 5,
}


@contextmanager
def slurm_workers(path: Path, needs: Needs) -> Iterator[Watch]:
    settings = read_slurm_settings(path)
    check_asked(settings, needs.task_bytes)
    queue = Queue()
    _check_site(settings, path, queue)
    try:
        with (
            dask.config.set(CONFIG | STRICT_TLS if settings.tls else CONFIG),
            _keys(settings.logs) if settings.tls else nullcontext() as security,
            _cluster(settings, queue, security) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            cluster.scale(jobs=settings.jobs)
            if settings.max_jobs:
                cluster.adapt(
                    Adaptive=WholeJobs,
                    cores=settings.cores,
                    minimum_jobs=settings.jobs,
                    maximum_jobs=settings.max_jobs,
                    target_duration="30s",
                    wait_count=60,  # seconds idle: a job that is given up must queue again
                )
            say(f"SLURM jobs are named {queue.name}; their logs are in {settings.logs}")
            yield _JobWatch(client, needs, cluster, settings, queue)
    finally:
        queue.cancel_all()


def _check_site(settings: SlurmSettings, path: Path, queue: Queue) -> None:
    for command in ("sbatch", "squeue", "scancel"):
        if shutil.which(command) is None:
            raise BbsegError(f"--slurm needs `{command}`. Run bbseg on a node of the cluster.")
    interface, known = settings.scheduler_interface or settings.interface, psutil.net_if_addrs()
    if interface and interface not in known:
        raise BbsegError(
            f"{path}: this machine has no network interface {interface}, only "
            f"{', '.join(known)}. Set scheduler_interface to one that compute nodes can reach."
        )
    try:
        queue.try_out(job_script(settings))
    except Refused as error:
        raise BbsegError(
            f"SLURM refuses the jobs that {path} describes: {error}. "
            "--dry-run prints the job script; skip_directives leaves out a line of it."
        ) from error
    settings.logs.mkdir(parents=True, exist_ok=True)


@contextmanager
def _keys(logs: Path) -> Iterator[Security]:
    """A key for this run alone, in a private folder that the jobs can see."""
    made = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=logs) as folder:
        cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
        cert.write_text(made.tls_worker_cert)
        key.touch(0o600)
        key.write_text(made.tls_worker_key)
        files = {
            f"tls_{role}_{path.stem}": str(path)
            for role in ("scheduler", "worker", "client")
            for path in (cert, key)
        }
        yield Security(require_encryption=True, tls_ca_file=str(cert), **files)


def _cluster(settings: SlurmSettings, queue: Queue, security: Security | None) -> JobCluster:
    interface = settings.scheduler_interface or settings.interface
    place = {"interface": interface} if interface else {"host": socket.gethostname()}
    return JobCluster(
        run_queue=queue,
        security=security,
        scheduler_cls=Scheduler,
        scheduler_options={**place, "dashboard": False},
        silence_logs=logging.CRITICAL,
        **job_options(settings, queue.name),
    )


class _JobWatch(Watch):
    """Dask notices neither a job that ends before its workers join nor one of several workers."""

    def __init__(
        self,
        client: Client,
        needs: Needs,
        cluster: JobCluster,
        settings: SlurmSettings,
        queue: Queue,
    ) -> None:
        super().__init__(client, needs)
        self.cluster, self.settings, self.queue = cluster, settings, queue
        self.patience_s = parse_timedelta(settings.start_timeout)
        self._polled = time.monotonic()
        self._states = "not yet submitted"
        self._joined = 0
        self._ended = 0  # jobs, since a worker last joined
        self._refusal = ""  # sbatch's latest

    def __call__(self) -> int:
        threads = super().__call__()
        if len(self.checked) > self._joined:
            if not self._joined:
                self._check_grant()
            self._joined, self._ended = len(self.checked), 0
        wanted = max(len(self.cluster.worker_spec), self.settings.jobs) * self.settings.cores
        if threads < wanted and time.monotonic() - self._polled >= POLL_INTERVAL_S:
            self._replace_ended_jobs(hopeful=threads > 0)
            self._polled = time.monotonic()
        return threads

    def _check_grant(self) -> None:
        with cluster_failures("checking the workers"):
            replies = self.client.run(granted_bytes, on_error="ignore")
        check_granted(self.settings, self.needs.task_bytes, min(replies.values(), default=0))

    def _replace_ended_jobs(self, hopeful: bool) -> None:
        jobs = dict(self.cluster.workers)
        if (states := self.queue.states()) is None:
            self._states = "in a state that squeue fails to tell"
            return
        self._states = ", ".join(sorted(set(states.values()))).replace(" (None)", "") or "gone"
        ended = [key for key, job in jobs.items() if job.job_id and job.job_id not in states]
        refused = {key: job for key, job in jobs.items() if job.refusal}
        again = self._to_resubmit(refused, any(job.job_id in states for job in jobs.values()))
        all_refused = 0 < len(refused) == len(jobs)
        self._ended += len(refused) if all_refused else len(ended)
        # Jobs that did work may all end together; their replacements may not.
        spent = (self.settings.max_jobs or self.settings.jobs) if self._joined else 0
        if self._ended >= spent + self.settings.jobs:
            if hopeful:
                return
            if all_refused:
                raise BbsegError(f"SLURM accepts no job: {self._refusal}. Once it does, {RESUME}.")
            raise BbsegError(f"The SLURM jobs ended before any worker connected. {self.advice()}")
        if ended:
            say(f"Replacing {len(ended)} SLURM job(s) that ended")
        self.cluster.sync(self.cluster.replace, ended + again, self.settings.jobs)

    def _to_resubmit(self, refused: dict[str, QueuedJob], others_queued: bool) -> list[str]:
        """Many sites limit a user's jobs, so the run goes on with those that it has."""
        for job in refused.values():
            if not self._refusal:
                say(f"Warning: a SLURM job was not accepted: {job.refusal}")
            self._refusal = job.refusal
        pause_s = RESUBMIT_S if others_queued else 0
        return [key for key, job in refused.items() if time.monotonic() - job.created >= pause_s]

    def advice(self) -> str:
        last = ""
        with suppress(ValueError, IndexError, OSError):
            log = max(self.settings.logs.glob(f"{self.queue.name}-*.log"))
            last = f" {log.name} ends: {log.read_text(errors='replace').splitlines()[-1]!r}."
        return (
            f"The jobs are {self._states}; their logs are in {self.settings.logs}.{last} Check the "
            f"prologue, and that compute nodes can reach {self.cluster.scheduler_address} "
            f"(set interface); {RESUME}."
        )
