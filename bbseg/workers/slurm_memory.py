"""Whether a SLURM job has the memory for a block on each of its workers."""

import math
import os

from dask.utils import format_bytes

from bbseg.errors import BbsegError
from bbseg.workers.local import WORKER_BYTES
from bbseg.workers.progress import say
from bbseg.workers.slurm_script import SlurmSettings


def check_asked(settings: SlurmSettings, task_bytes: int) -> None:
    """Refuse jobs that cannot hold their blocks, and warn of those that hold little else."""
    if not task_bytes or _job_bytes(settings, task_bytes) <= settings.worker_bytes * settings.cores:
        return
    text = (
        f"A block needs about {format_bytes(task_bytes)} of memory and Python "
        f"{format_bytes(WORKER_BYTES)}, but the workers have {format_bytes(settings.worker_bytes)} "
        f'each. In the SLURM file, set memory = "{_to_ask(settings, task_bytes)}" or fewer cores; '
        "or choose a smaller --block."
    )
    if settings.worker_bytes < task_bytes:
        raise BbsegError(text)
    say(f"Warning: {text}")


def check_granted(settings: SlurmSettings, task_bytes: int, granted: int) -> None:
    """Without --mem a job gets the site's default. Only a warning: not every site enforces it."""
    asked = settings.worker_bytes * settings.cores
    if task_bytes and 0 < granted < min(asked, _job_bytes(settings, task_bytes)):
        say(
            f"Warning: SLURM gave a job {format_bytes(granted)} of memory, but its workers need "
            f"about {_to_ask(settings, task_bytes)}. Ask for that in extra_directives, as this "
            "site wants it (such as --mem-per-cpu), or choose a smaller --block."
        )


def granted_bytes() -> int:
    """The memory of the job that this process is part of, or 0 if SLURM does not tell."""
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return (per_cpu * cpus or per_node) * 2**20


def _job_bytes(settings: SlurmSettings, task_bytes: int) -> int:
    return settings.cores * (task_bytes + WORKER_BYTES)


def _to_ask(settings: SlurmSettings, task_bytes: int) -> str:
    return f"{math.ceil(_job_bytes(settings, task_bytes) / 2**30)}G"
