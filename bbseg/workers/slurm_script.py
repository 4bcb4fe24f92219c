"""The SLURM settings file, and the job script that it stands for."""

import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from dask.utils import parse_bytes, parse_timedelta
from distributed import Security
from pydantic import AfterValidator, Field, PositiveInt, model_validator

from bbseg.config import Section
from bbseg.errors import BbsegError
from bbseg.read.text.settings_file import read_toml, validated
from bbseg.workers.jobqueue import SLURMJob
from bbseg.workers.launch import ONE_THREAD
from bbseg.workers.ports import STRICT_TLS

# The short options among the directives that dask-jobqueue and bbseg write.
LONG_NAMES = {
    "-A": "--account",
    "-c": "--cpus-per-task",
    "-e": "--error",
    "-J": "--job-name",
    "-n": "--ntasks",
    "-o": "--output",
    "-p": "--partition",
    "-t": "--time",
}


def _size(text: str) -> str:
    # SLURM's own way to write it, 16G, means 16 GiB.
    size = f"{text}iB" if text[-1:] in tuple("KMGT") else text
    if parse_bytes(size) < 2**27:
        raise ValueError('give an amount with its unit, such as "16GB"')
    return size


def _duration(text: str) -> str:
    try:
        if text[-1].isalpha() and parse_timedelta(text) > 0:
            return text.replace(" ", "")
    except (ValueError, KeyError, IndexError):
        pass
    raise ValueError('give a time with its unit, such as "90s", "55m" or "2h"')


# These go into a shell script, so they are held to what they can mean.
Name = Annotated[str, Field(pattern=r"^[\w.,:@+/-]+$")]
Directive = Annotated[str, Field(pattern=r"^-[^\r\n]+$")]
Duration = Annotated[str, AfterValidator(_duration)]


class SlurmSettings(Section):
    """Described, setting by setting, in deploy/slurm.toml."""

    cores: PositiveInt
    memory: Annotated[str, AfterValidator(_size)]
    walltime: Annotated[str, Field(pattern=r"^(\d+-)?\d+(:\d+){0,2}$")] = "04:00:00"
    queue: Name | None = None
    account: Name | None = None
    jobs: PositiveInt = 1
    max_jobs: PositiveInt | None = None
    worker_lifetime: Duration | None = None
    start_timeout: Duration = "12h"
    interface: Name | None = None
    scheduler_interface: Name | None = None
    tls: bool = True
    prologue: tuple[str, ...] = ()
    skip_directives: tuple[Directive, ...] = ()
    extra_directives: tuple[Directive, ...] = ()
    log_directory: str = "bbseg-logs"

    @model_validator(mode="after")
    def _ordered(self) -> "SlurmSettings":
        if self.max_jobs is not None and self.max_jobs < self.jobs:
            raise ValueError("max_jobs must be at least jobs")
        return self

    @property
    def logs(self) -> Path:
        return Path(self.log_directory).expanduser().resolve()

    @property
    def worker_bytes(self) -> int:
        return parse_bytes(self.memory) // self.cores


def read_slurm_settings(path: str | Path) -> SlurmSettings:
    settings = validated(SlurmSettings, read_toml(path), str(path))
    if set(str(settings.logs)) & set('"\\\r\n'):
        raise BbsegError(
            f"{path}: SLURM cannot write logs to {str(settings.logs)!r}. Set log_directory to a "
            "path with no double quote, backslash or line break."
        )
    return settings


class Job(SLURMJob):
    """dask-jobqueue's job, but with the paths of its TLS keys quoted and its own way to skip."""

    def __init__(
        self,
        *args: Any,
        worker_extra_args: list[str],
        skip: tuple[str, ...],
        added: tuple[str, ...],
        security: Security | None = None,
        **rest: Any,
    ) -> None:
        files = security.get_tls_config_for_role("worker") if security else {}
        flags = [
            f"--tls-{kind.replace('_', '-')} {shlex.quote(files[kind])}"
            for kind in ("ca_file", "cert", "key")
            if files
        ]
        super().__init__(*args, worker_extra_args=worker_extra_args + flags, **rest)
        # dask-jobqueue skips every line that contains the text: "-t" is in "--cpus-per-task".
        lines = [line.removeprefix("#SBATCH ") for line in self.job_header.split("\n")]
        unwanted = tuple(map(long_option, skip))
        kept = [line for line in lines if not long_option(line).startswith(unwanted)]
        self.job_header: str = "\n".join(f"#SBATCH {line}" for line in (*kept, *added))


def long_option(directive: str) -> str:
    """`--time` for "-t 1:00" or "--time=1:00". As in sbatch, the start of a name stands for it."""
    option = re.split(r"[\s=]", directive)[0]
    name = option.lstrip("-")
    return LONG_NAMES.get(option, f"--{name}" if len(name) > 1 else option)


def job_options(settings: SlurmSettings, job_name: str) -> dict[str, Any]:
    """Arguments for `Job`: one single-threaded worker process for each core."""
    arguments = ["--no-dashboard", "--worker-class", "bbseg.workers.ports.Worker"]
    if settings.worker_lifetime:
        arguments += ["--lifetime", settings.worker_lifetime]
    environment = {
        **ONE_THREAD,
        # A paused worker would wait for ever for memory that only its own task can free.
        "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
        # Workers share the job's memory, so one of them may use more than its even part.
        "DASK_DISTRIBUTED__WORKER__MEMORY__TERMINATE": "False",
    }
    if settings.tls:
        for name, value in STRICT_TLS.items():
            environment[f"DASK_{name.upper().replace('.', '__').replace('-', '_')}"] = str(value)
    logs = str(settings.logs).replace("%", "%%")
    return {
        "job_name": job_name,
        "queue": settings.queue,
        "account": settings.account,
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": settings.memory,
        "walltime": settings.walltime,
        "interface": settings.interface,
        "python": shlex.quote(sys.executable),
        "death_timeout": 60,
        "worker_extra_args": arguments,
        "job_extra_directives": [f'--output="{logs}/%x-%j.log"'],
        "skip": settings.skip_directives,
        "added": settings.extra_directives,
        "job_script_prologue": [
            *settings.prologue,
            "export " + " ".join(f"{name}={value}" for name, value in environment.items()),
        ],
    }


def job_script(settings: SlurmSettings) -> str:
    """The script as submitted, but for what is known only once the scheduler runs."""
    address = f"{'tls' if settings.tls else 'tcp'}://SCHEDULER:PORT"
    return str(Job(address, name="WORKER", **job_options(settings, "bbseg")).job_script())
