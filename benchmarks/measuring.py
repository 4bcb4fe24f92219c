"""What the benchmarks share: simulated stacks on disk, and timed runs of the command line."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from bbseg.simulation.blockwise import write_simulation
from bbseg.simulation.labels import open_labels
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.simulation.stored import open_truth
from bbseg.store.layout import open_store
from bbseg.workers.cluster import connect
from bbseg.workers.stage import digest

SCRATCH = Path(tempfile.gettempdir()) / "bbseg-benchmarks"
# As it is before Dask, on starting a cluster, adds settings of its own.
ENVIRONMENT = dict(os.environ)
BBSEG = [sys.executable, "-m", "bbseg"]


@dataclass(frozen=True)
class Timed:
    seconds: float
    total_bytes: int  # peak resident memory of all processes together
    process_bytes: int  # that of the largest child: a worker
    disk_bytes: int  # the most that the result took, looked at every two seconds
    stages: dict[str, float]


def stack_of(settings):
    """A simulated stack, which is kept for the next run."""
    path = SCRATCH / f"{digest(settings.model_dump(mode='json'))}.ome.zarr"
    done = path.with_suffix(".done")
    if not done.exists():
        SCRATCH.mkdir(exist_ok=True)
        with connect() as runner:
            write_simulation(runner, path, settings, overwrite=True)
        done.touch()
    return path


def dense_stack(shape=(225, 1020, 1020)):
    """By default of the paper's size."""
    scene = {"neurons": 45, "layout": "volume", "foreground": 0.05, "microscope": Microscope()}
    return stack_of(Simulation(shape=shape, **scene))


def segment(stack, out, *flags, env=ENVIRONMENT):
    """Run `bbseg segment` afresh, watching its memory."""
    command = [*BBSEG, "segment", stack, "-o", out, *flags]
    shutil.rmtree(out, ignore_errors=True)
    total = largest = disk = 0
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        driver = psutil.Popen(command, stdout=log, stderr=log, env=env)
        for tick in itertools.count():
            with suppress(psutil.Error):
                if tick % 10 == 0:  # listing processes would take a share of a core
                    children = driver.children(recursive=True)
                sizes = [child.memory_info().rss for child in children]
                total = max(total, driver.memory_info().rss + sum(sizes))
                largest = max([largest, *sizes])
            if tick % 20 == 19:
                with suppress(FileNotFoundError):
                    disk = max(disk, bytes_in(out))
            if (status := driver.poll()) is not None:
                break
            time.sleep(0.1)
        seconds = time.perf_counter() - started
        if status:
            log.seek(0)
            raise SystemExit(log.read())
    return Timed(
        seconds, total, largest, max(disk, bytes_in(out)), open_store(out).record()["timings"]
    )


def scores(out, stack):
    with connect() as runner:
        return score(open_labels(str(out)), open_truth(stack), runner)


def seconds_of(command):
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def bytes_in(folder):
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
