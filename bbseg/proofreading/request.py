"""What a user asks for."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, cast

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.text.swc import NEURITES
from bbseg.store.frame import spelled, voxels_to_um
from bbseg.store.layout import Store

Action = Literal[
    "merge",
    "split",
    "remove",
    "move",
    "seeds",
    "check",
    "uncheck",
    "keep",
    "same",
    "apart",
    "unsure",
    "trace",
    "swc",
    "root",
    "soma",
    "axon",
    "dendrite",
    "apical",
]
ANSWERS, MARKS = ("same", "apart", "unsure"), ("check", "uncheck")
DRAWINGS = ("trace", "swc", "root", "soma", *NEURITES)


@dataclass(frozen=True)
class Seed:
    """Points on one neuron, as (z, y, x) in the whole stack's frame."""

    name: str
    points_um: list[list[float]]
    traced: bool = False
    nodes: list[list[float]] = field(default_factory=list)  # of an import: radius, type and parent


@dataclass(frozen=True)
class Request:
    """For a move, the one seed is the point, and `neurons` the target unless it is to be new.

    An answer or a drawing has a seed for each of its points, or one for an imported tree. "keep"
    stands in for an edit that a new clustering has made by itself.
    """

    action: Action
    neurons: list[int] = field(default_factory=list)
    seeds: list[Seed] = field(default_factory=list)

    @property
    def named(self) -> list[int]:
        """The neurons that must exist. A move to 0 is a move to no neuron."""
        return [n for n in dict.fromkeys(self.neurons) if n or self.action != "move"]


def typed_seed(name: str, points: np.ndarray, store: Store, in_um: bool) -> Seed:
    """A seed from points that a user gave in voxels or in µm."""
    return Seed(name, (points if in_um else voxels_to_um(store, points)).tolist())


def at_points(store: Store, action: Action, points: np.ndarray, in_um: bool = False) -> Request:
    """An answer or a drawing at (n, 3) `points`."""
    return Request(action, [], [typed_seed(spelled(p), p[None], store, in_um) for p in points])


def answer(store: Store, points: np.ndarray, same: bool | None) -> Request:
    """On whether the (2, 3) `points` lie on one neuron, or None if one cannot tell."""
    return at_points(store, "unsure" if same is None else "same" if same else "apart", points)


def typing(name: str) -> Action:
    """The action that gives a branch this type."""
    if name not in list(NEURITES):
        raise BbsegError(f"A branch's type is axon, dendrite or apical, and not {name!r}.")
    return cast(Action, name)


def on_neurons(action: Action, neurons: Iterable[int]) -> Request:
    request = Request(action, list(neurons))
    if action == "merge" and len(request.named) < 2:
        raise BbsegError("A merge takes two or more different neurons, such as 3,7.")
    if not request.neurons:
        raise BbsegError(f"Name at least one neuron to {action}.")
    return request


def command_for(request: Request) -> str:
    """The flags of `bbseg edit`, but for a move or seeds."""
    words = [seed.name for seed in request.seeds] or [",".join(map(str, request.neurons))]
    flag = ["--type", request.action] if request.action in NEURITES else [f"--{request.action}"]
    return shlex.join([*flag, *words])
