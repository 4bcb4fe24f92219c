"""Starting worker processes quickly. Imports nothing heavy, so that it can run first."""

import atexit
import gc
import multiprocessing
import os
import signal
import sys
from tempfile import gettempdir

# Sums come out in another order on several threads, and labels must not depend on the machine.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
# By default glibc gives each large array back to the system, which then has to clear it anew.
KEEP_MEMORY = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_ARENA_MAX": "1",
}
# The fork server listens on a socket in the temporary folder, whose path may not be long.
_CAN_FORK = "forkserver" in multiprocessing.get_all_start_methods() and len(gettempdir()) < 70
START_METHOD = "forkserver" if _CAN_FORK else "spawn"
# Imported once, in the process that workers are forked from.
PRELOAD = ["bbseg.workers.preload"]
OBJECTS_BETWEEN_COLLECTIONS = 200_000


def collect_seldom() -> None:
    """For bbseg's own processes. Libraries make many objects as they load, and free hardly any."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # spares the exit a last collection, which takes half a second


def warm_up(*modules: str) -> None:
    """Begin importing what workers need, `modules` too, while this process does other things."""
    os.environ.update(ONE_THREAD)
    if os.name != "posix":
        return
    from multiprocessing import forkserver, resource_tracker

    # The tracker cleans up after a killed worker, and would say so when the run ends.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()
    if not _CAN_FORK:
        return
    forkserver.set_forkserver_preload([*PRELOAD, *modules])
    added = {name: value for name, value in KEEP_MEMORY.items() if name not in os.environ}
    os.environ.update(added)
    # Workers inherit the mask: Ctrl-C reaches the driver alone, which then stops them.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.ensure_running()
    finally:
        for name in added:
            del os.environ[name]
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
