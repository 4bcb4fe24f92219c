"""Loaded by Dask into workers, so that a failure strikes at a known point of a run.

Once in a stage, a worker that has just finished a task does not report it. It kills itself, or,
in the stage named by SABOTEUR_HOLD, hangs so that the test can act.
"""

import json
import os
import signal
import time
from pathlib import Path

from distributed import WorkerPlugin


class Saboteur(WorkerPlugin):
    def transition(self, _key, start, finish, **_details):
        if (start, finish) != ("executing", "memory"):
            return
        record = json.loads(Path(os.environ["SABOTEUR_RESULT"], "zarr.json").read_text())
        stage, hold = list(record["attributes"]["bbseg"]["stages"])[-1], os.environ["SABOTEUR_HOLD"]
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
