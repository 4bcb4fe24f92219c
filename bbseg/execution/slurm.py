"""Workers in SLURM jobs: submitted by dask-jobqueue, replaced when they end, always cancelled."""

import logging
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import dask
import psutil
from dask.utils import parse_timedelta
from distributed import Client, Security

from bbseg.errors import BbsegError
from bbseg.execution.jobqueue import SLURMCluster
from bbseg.execution.local import LOOPBACK
from bbseg.execution.progress import say
from bbseg.execution.slurm_script import (
    Job,
    SlurmSettings,
    job_options,
    job_script,
    read_slurm_settings,
)
from bbseg.execution.tasks import RESUME
from bbseg.execution.workers import Needs, Watch, check_memory

# SLURM is asked about the jobs only while workers are missing, and no more often than this.
POLL_INTERVAL_S = 5.0
CONFIG = {
    # Jobs end in the ordinary course of things, and each time their tasks take the blame.
    "distributed.scheduler.allowed-failures": 5,
    "distributed.scheduler.http.routes": [],
}


@contextmanager
def slurm_workers(path: Path, needs: Needs) -> Iterator[Watch]:
    settings = read_slurm_settings(path)
    check_memory(needs, settings.worker_bytes)
    _check_site(settings, path)
    name = f"bbseg-{uuid.uuid4().hex[:8]}"
    try:
        with (
            dask.config.set(CONFIG),
            _keys(settings.logs) if settings.tls else nullcontext() as security,
            _cluster(settings, name, security) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            cluster.scale(jobs=settings.jobs)
            if settings.max_jobs:
                cluster.adapt(
                    minimum_jobs=settings.jobs,
                    maximum_jobs=settings.max_jobs,
                    target_duration="30s",
                    wait_count=60,  # seconds idle: a job that is given up must queue again
                    worker_key=lambda worker: _job_of(worker.name, settings),
                )
            say(f"SLURM jobs are named {name}; their logs are in {settings.logs}")
            yield _JobWatch(client, needs, cluster, settings, name)
    finally:
        # By name, to catch a job whose submission was interrupted before its id came back.
        _slurm("scancel", f"--name={name}")


def _job_of(worker_name: str, settings: SlurmSettings) -> str:
    return worker_name.rpartition("-")[0] if settings.cores > 1 else worker_name


def _slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    # In a session of its own, so that a second Ctrl-C does not stop the cancelling.
    return subprocess.run(
        command, input=script, capture_output=True, text=True, check=False, start_new_session=True
    )


def _check_site(settings: SlurmSettings, path: Path) -> None:
    for command in ("sbatch", "squeue", "scancel"):
        if shutil.which(command) is None:
            raise BbsegError(f"--slurm needs `{command}`. Run bbseg on a node of the cluster.")
    interface, known = settings.scheduler_interface or settings.interface, psutil.net_if_addrs()
    if interface and interface not in known:
        raise BbsegError(
            f"{path}: this machine has no network interface {interface}, only "
            f"{', '.join(known)}. Set scheduler_interface to one that compute nodes can reach."
        )
    trial = _slurm("sbatch", "--test-only", script=job_script(settings))
    if trial.returncode:
        raise BbsegError(
            f"SLURM refuses the jobs that {path} describes: {' '.join(trial.stderr.split())}. "
            "--dry-run prints the job script; skip_directives leaves out a line of it."
        )
    settings.logs.mkdir(parents=True, exist_ok=True)


@contextmanager
def _keys(logs: Path) -> Iterator[Security]:
    """A key for this run alone, in a private folder that the jobs can see."""
    try:
        made = Security.temporary()
    except ImportError as error:
        raise BbsegError(
            "Encrypted connections need `pip install cryptography`; or set tls = false."
        ) from error
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=logs) as folder:
        cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
        cert.write_text(made.tls_worker_cert)
        key.write_text(made.tls_worker_key)
        files = {
            f"tls_{role}_{path.stem}": str(path)
            for role in ("scheduler", "worker", "client")
            for path in (cert, key)
        }
        yield Security(require_encryption=True, tls_ca_file=str(cert), **files)


def _cluster(settings: SlurmSettings, name: str, security: Security | None) -> SLURMCluster:
    interface = settings.scheduler_interface or settings.interface
    place = {"interface": interface} if interface else {"host": socket.gethostname()}
    return SLURMCluster(
        job_cls=Job,  # type: ignore[arg-type]
        security=security,
        scheduler_options={**place, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
        **job_options(settings, name),
    )


class _JobWatch(Watch):
    """Dask notices neither a job that ends before its workers join nor one of several workers."""

    def __init__(
        self,
        client: Client,
        needs: Needs,
        cluster: SLURMCluster,
        settings: SlurmSettings,
        name: str,
    ) -> None:
        super().__init__(client, needs)
        self.cluster, self.settings, self.name = cluster, settings, name
        self.patience_s = parse_timedelta(settings.start_timeout)
        self._polled = time.monotonic()
        self._states = "not yet submitted"
        self._joined = 0
        self._ended = 0  # jobs, since a worker last joined

    def __call__(self) -> int:
        threads = super().__call__()
        if len(self.checked) > self._joined:
            self._joined, self._ended = len(self.checked), 0
        wanted = max(len(self.cluster.worker_spec), self.settings.jobs) * self.settings.cores
        if threads < wanted and time.monotonic() - self._polled >= POLL_INTERVAL_S:
            self._replace_ended_jobs(hopeful=threads > 0)
            self._polled = time.monotonic()
        return threads

    def _replace_ended_jobs(self, hopeful: bool) -> None:
        submitted = {key: job.job_id for key, job in list(self.cluster.workers.items())}
        listing = _slurm("squeue", "--noheader", f"--name={self.name}", "--format=%i %T (%r)")
        if listing.returncode:  # the controller is busy or restarting
            return
        states = dict(line.split(maxsplit=1) for line in listing.stdout.splitlines())
        self._states = ", ".join(sorted(set(states.values()))).replace(" (None)", "") or "gone"
        ended = [key for key, job_id in submitted.items() if job_id not in states]
        self._ended += len(ended)
        # Jobs that did work may all end together; their replacements may not.
        spent = (self.settings.max_jobs or self.settings.jobs) if self._joined else 0
        if self._ended >= spent + self.settings.jobs:
            if hopeful:
                return
            raise BbsegError(f"The SLURM jobs ended before any worker connected. {self.advice()}")
        if ended:
            say(f"Replacing {len(ended)} SLURM job(s) that ended")
            self.cluster.sync(self.cluster.scale_down, ended)
        self.cluster.scale(jobs=max(len(self.cluster.worker_spec), self.settings.jobs))

    def advice(self) -> str:
        last = ""
        with suppress(ValueError, IndexError, OSError):
            log = max(self.settings.logs.glob(f"{self.name}-*.log"))
            last = f" {log.name} ends: {log.read_text(errors='replace').splitlines()[-1]!r}."
        return (
            f"The jobs are {self._states}; their logs are in {self.settings.logs}.{last} Check the "
            f"prologue, and that compute nodes can reach {self.cluster.scheduler_address} "
            f"(set interface); {RESUME}."
        )
