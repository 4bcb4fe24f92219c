"""From the user's choice of cluster to a `Runner` with workers that are fit for use."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from distributed import Client, default_client
from distributed.system import MEMORY_LIMIT
from distributed.versions import VersionMismatchWarning

from bbseg.errors import BbsegError
from bbseg.workers.checks import Needs, Watch, check_memory
from bbseg.workers.interrupts import uninterrupted
from bbseg.workers.local import local_cluster, worker_count
from bbseg.workers.runner import Runner
from bbseg.workers.tasks import known_causes, one_thread

CONNECT_TIMEOUT_S = 10


def check_choice(workers: int | None, scheduler: str | None, slurm: str | Path | None) -> None:
    if sum(choice is not None for choice in (workers, scheduler, slurm)) > 1:
        raise BbsegError("Give only one of --workers, --scheduler and --slurm.")
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise BbsegError(f"--workers must be a whole number of 1 or more, not {workers!r}.")


@contextmanager
def connect(
    workers: int | None = None,
    scheduler: str | None = None,
    slurm: str | Path | None = None,
    *,
    needs: Needs | None = None,
    embedded: bool = False,
) -> Iterator[Runner]:
    """Start or join a cluster, and on leaving stop whatever was started.

    `embedded` is for calls from a user's own program. They use its current Dask client, or
    else threads, since a new process would run an unguarded script all over again.
    """
    check_choice(workers, scheduler, slurm)
    needs = needs or Needs()
    with ExitStack() as stack:
        stack.enter_context(known_causes())
        stack.enter_context(one_thread())
        current = _current_client() if embedded and not (workers or scheduler or slurm) else None
        if current is None:
            stack.enter_context(_quiet_dask())
        if current is not None:
            watch = Watch(current, needs)
        elif scheduler is not None:
            watch = Watch(stack.enter_context(_join(scheduler)), needs)
        elif slurm is not None:
            from bbseg.workers.slurm import slurm_workers

            with uninterrupted():
                watch = stack.enter_context(slurm_workers(Path(slurm), needs))
        else:
            count = worker_count(workers, needs.task_bytes)
            check_memory(needs, MEMORY_LIMIT / count)
            with uninterrupted():  # Dask cannot close a cluster that is half started
                cluster = stack.enter_context(local_cluster(count, processes=not embedded))
                watch = Watch(stack.enter_context(Client(cluster, set_as_default=False)), needs)
        watch.wait_for_workers()
        yield Runner(watch.client, watch)


def _current_client() -> Client | None:
    with suppress(ValueError):
        return default_client()
    return None


def _join(address: str) -> Client:
    try:
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise BbsegError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running, "
            "that the address is the one it printed, and for tls:// that the certificates are set."
        ) from error


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs every lost worker with a traceback; those that matter come back as errors."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)
            # A large neuron's pieces are sent to one task on purpose, for its tree or its mesh.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        logger.setLevel(level)
