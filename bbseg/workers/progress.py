"""Telling the user how far a run is: bars on a terminal, plain lines in a log."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LINE_INTERVAL_S = 15.0
ROUTINE = re.compile(r"Input: |Disk: |\w+: (done in|\d+ of)")
_STACK: ContextVar[str] = ContextVar("stack", default="")


def say(text: str) -> None:
    if not (stack := _STACK.get()):
        print(text, file=sys.stderr, flush=True)
    elif not ROUTINE.match(text):
        print(f"{stack}: {text}\n", end="", file=sys.stderr, flush=True)


@contextmanager
def quietly(stack: str) -> Iterator[None]:
    """For one of several stacks that run at once: this thread names it, and shows no progress."""
    token = _STACK.set(stack)
    try:
        yield
    finally:
        _STACK.reset(token)


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


@contextmanager
def counting(title: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
    """Gives a function to call each time one more of `total` tasks is done."""
    if not sys.stderr.isatty() or _STACK.get():
        yield _Lines(title, total, done).advance
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description:<12}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    task = bar.add_task(title, total=total, completed=done)
    with bar:
        yield lambda: bar.advance(task)


class _Lines:
    def __init__(self, title: str, total: int, done: int) -> None:
        self.title, self.total, self.done = title, total, done
        self.first = done
        self.started = self.shown = time.monotonic()

    def advance(self) -> None:
        self.done += 1
        now = time.monotonic()
        if now - self.shown >= LINE_INTERVAL_S and self.done < self.total:
            self.shown = now
            left = (now - self.started) * (self.total - self.done) / (self.done - self.first)
            say(f"{self.title}: {self.done} of {self.total}, about {duration(left)} left")
