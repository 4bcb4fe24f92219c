"""Loaded by Dask into workers, so that a failure strikes at a known point of a run.

Once in a stage, a worker that has just finished a task does not report it. It kills itself, or,
in the stage named by SABOTEUR_HOLD, hangs so that the test can act. A worker is also killed once
as it begins a task of the spectral step. All wait while the test keeps a stage closed.
"""

import json
import os
import signal
import time
from pathlib import Path

from distributed import WorkerPlugin


class Saboteur(WorkerPlugin):
    def setup(self, worker):
        self.scratch = worker.local_directory

    def transition(self, key, start, finish, **_details):
        spectral = finish == "executing" and "bbseg_joins-" in str(key)
        if (start, finish) != ("executing", "memory") and not spectral:
            return
        record = json.loads(Path(os.environ["SABOTEUR_RESULT"], "zarr.json").read_text())
        stage, hold = list(record["attributes"]["bbseg"]["stages"])[-1], os.environ["SABOTEUR_HOLD"]
        stage = "spectral" if spectral else stage
        folder = Path(os.environ["SABOTEUR_FOLDER"])
        if node := os.environ.get("SLURMD_NODENAME"):
            (folder / f"worked-{node}").write_text(self.scratch)
        while (folder / f"closed-{stage}").exists():
            time.sleep(0.1)
        if hold not in ("", stage):
            return
        try:
            with (folder / f"struck-{stage}").open("x") as mark:
                mark.write(os.environ.get("SLURM_JOB_ID", ""))
        except FileExistsError:
            return
        if hold:
            time.sleep(600)
        os.kill(os.getpid(), signal.SIGKILL)


async def dask_setup(worker):
    await worker.plugin_add(Saboteur())
