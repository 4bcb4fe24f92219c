"""Starting worker processes quickly. Imports nothing heavy, so that it can run first."""

import multiprocessing
import os
import signal

# Sums come out in another order on several threads, and labels must not depend on the machine.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
START_METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
# Imported once, in the process that workers are forked from.
PRELOAD = ["bbseg.execution.preload"]


def warm_up(*modules: str) -> None:
    """Begin importing what workers need, `modules` too, while this process does other things."""
    os.environ.update(ONE_THREAD)
    if START_METHOD != "forkserver":
        return
    from multiprocessing import forkserver, resource_tracker

    resource_tracker.ensure_running()
    forkserver.set_forkserver_preload([*PRELOAD, *modules])
    # Workers inherit the mask: Ctrl-C reaches the driver alone, which then stops them.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
