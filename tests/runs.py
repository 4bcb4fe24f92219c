"""Running `bbseg segment` as a real process on a tiny stack, and interfering with it."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import tifffile
import yaozarrs

from bbseg.store.layout import NEURONS, SUPERVOXELS, open_store

FLAGS = ["--block", "16,48,48"]
# Arguments for the least of that stack that still has two blocks, two levels and several neurons.
SMALL = {"roi": [(6, 22), (0, 32), (0, 136)], "block": (16, 32, 80), "denoiser": "none"}
DEPLOY = Path(__file__).parents[1] / "deploy"


def write_stack(path):
    """Three crossing tubes of different colours in noise, wide enough for a pyramid."""
    z, y, x = np.ogrid[:24, :48, :136]
    tubes = [
        (z - 12) ** 2 + (y - 8 - x / 4) ** 2 < 7,
        (z - 16) ** 2 + (y - 40 + x / 5) ** 2 < 7,
        (z - 4 - y / 3) ** 2 + (x - 47) ** 2 < 7,
    ]
    colours = [(900, 150, 100), (100, 800, 300), (300, 200, 900)]
    image = sum(np.multiply.outer(c, tube) for c, tube in zip(colours, tubes, strict=True))
    image = image + np.random.default_rng(0).normal(300, 50, image.shape)
    metadata = {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}
    planes = image.astype(np.uint16).swapaxes(0, 1)
    tifffile.imwrite(path, planes, imagej=True, resolution=(2, 2), metadata=metadata)
    return path


def labels(location):
    root = open_store(location).root
    return np.stack([root.array(NEURONS)[:], root.array(SUPERVOXELS)[:]])


def validate(location):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yaozarrs.validate_zarr_store(str(location))


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening(process, port):
    connections = psutil.Process(process.pid).net_connections()
    return any(c.status == "LISTEN" and c.laddr.port == port for c in connections)


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@contextmanager
def background(*command, env=None, **options):
    """A process in a group of its own, like a shell's job. Whatever is left of it is killed."""
    # Tests that run in a script's background ignore Ctrl-C, and the process would inherit that.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        list(map(str, command)),
        env=os.environ | (env or {}),
        start_new_session=True,
        text=True,
        **{"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, 9)


def started(stack, out, *flags, **options):
    command = [sys.executable, "-m", "bbseg", "segment", stack, "-o", out, *FLAGS, *flags]
    return background(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)


def ending(process, code=0):
    """What the process printed, once it has ended with `code` and with no noise from Python."""
    text = process.communicate(timeout=600)[0]
    assert process.returncode == code, f"exit {process.returncode}\n{text}"
    assert not re.search(r"Traceback|\wWarning|Unclosed", text), text
    return text


def segment(stack, out, *flags, code=0, **options):
    with started(stack, out, *flags, **options) as process:
        return ending(process, code)


class Saboteur:
    """Steers tests/saboteur.py in the workers of a run on `out`."""

    def __init__(self, folder, out):
        self.folder, self.out = folder, out

    def _environment(self, **values):
        preload = [str(Path(__file__).with_name("saboteur.py"))]
        values |= {"SABOTEUR_FOLDER": str(self.folder), "SABOTEUR_RESULT": str(self.out)}
        return values | {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr(preload)}

    def killing(self):
        return self._environment(SABOTEUR_HOLD="")

    def holding(self, stage):
        return self._environment(SABOTEUR_HOLD=stage)

    def struck(self, stage):
        return (self.folder / f"struck-{stage}").exists()

    def wait_for(self, stage, process):
        wait_until(lambda: self.struck(stage) or process.poll() is not None)
        assert self.struck(stage), process.communicate()[0]
