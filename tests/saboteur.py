"""Loaded by Dask into workers, so that a failure strikes at a known point of a run.

Once in a stage, a worker that has just finished a task does not report it. It kills itself, or,
in the stage named by SABOTEUR_HOLD, hangs so that the test can act. A worker is also
killed once as it begins a task of the spectral step.
"""

import json
import os
import signal
import time
from pathlib import Path

from distributed import WorkerPlugin


class Saboteur(WorkerPlugin):
    def transition(self, key, start, finish, **_details):
        spectral = finish == "executing" and "bbseg_cut-" in str(key)
        if (start, finish) != ("executing", "memory") and not spectral:
            return
        record = json.loads(Path(os.environ["SABOTEUR_RESULT"], "zarr.json").read_text())
        stage, hold = list(record["attributes"]["bbseg"]["stages"])[-1], os.environ["SABOTEUR_HOLD"]
        stage = "spectral" if spectral else stage
        if hold not in ("", stage):
            return
        try:
            Path(os.environ["SABOTEUR_FOLDER"], f"struck-{stage}").touch(exist_ok=False)
        except FileExistsError:
            return
        if hold:
            time.sleep(600)
        os.kill(os.getpid(), signal.SIGKILL)


async def dask_setup(worker):
    await worker.plugin_add(Saboteur())
