"""Flags that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from cyclopts import Group, Parameter

from bbseg.errors import BbsegError

Number = TypeVar("Number", int, float)
_CLUSTER = Group("Where to run (give at most one)")

Switch = Annotated[bool, Parameter(negative=(), show_default=False)]
Workers = Annotated[
    int | None,
    Parameter(
        group=_CLUSTER,
        help="Worker processes on this machine. Default: one a core, as far as memory allows.",
    ),
]
Scheduler = Annotated[
    str | None,
    Parameter(group=_CLUSTER, help="Address of a running Dask scheduler, such as tls://host:8786."),
]
Slurm = Annotated[
    Path | None,
    Parameter(group=_CLUSTER, help="TOML file that describes the SLURM jobs to start."),
]


def numbers(
    text: str, flag: str, count: int | None, kind: Callable[[str], Number]
) -> tuple[Number, ...]:
    """The `count` finite numbers in `text`, such as "1,2,3"; any number of them if it is None."""
    try:
        values = tuple(kind(part) for part in text.split(","))
        if count in (None, len(values)) and all(map(math.isfinite, values)):
            return values
    except (ValueError, OverflowError):
        pass
    wanted = f"{count or 'some'} {'whole ' if kind is int else ''}numbers"
    raise BbsegError(f"{flag} takes {wanted} separated by commas, not {text!r}.")
