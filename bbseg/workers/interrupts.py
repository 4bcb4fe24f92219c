"""Making Ctrl-C dependable."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM, which SLURM and `kill` send, acts as Ctrl-C, and neither gets lost."""

    def send_again(lost: Any) -> None:
        # Python drops an exception raised within a finaliser or a garbage-collection callback.
        if lost.exc_type is KeyboardInterrupt:
            # Unlike threading, this does not wait here, where the signal would be lost again.
            _thread.start_new_thread(_terminate_soon, ())
        else:
            hook(lost)

    hook, sys.unraisablehook = sys.unraisablehook, send_again
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)
        sys.unraisablehook = hook


def _terminate_soon() -> None:
    time.sleep(0.05)
    signal.raise_signal(signal.SIGTERM)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off a first Ctrl-C until the end; a second gets through."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def note(number: int, _frame: Any) -> None:
        received.append(number)
        if len(received) > 1:
            raise KeyboardInterrupt

    handlers = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if received:
        signal.raise_signal(received[0])
