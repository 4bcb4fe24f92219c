"""What a user asks for."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bbseg.errors import BbsegError
from bbseg.store.frame import spelled, voxels_to_um
from bbseg.store.layout import Store

Action = Literal[
    "merge", "split", "remove", "move", "seeds", "same", "apart", "check", "uncheck", "keep"
]
ANSWERS, MARKS = ("same", "apart"), ("check", "uncheck")


@dataclass(frozen=True)
class Seed:
    """Points on one neuron, as (z, y, x) in the whole stack's frame."""

    name: str
    points_um: list[list[float]]
    traced: bool = False


@dataclass(frozen=True)
class Request:
    """For a move, the one seed is the point, and `neurons` the target unless it is to be new.

    An answer has a seed for each of its two points. "keep" stands in for an edit that a new
    clustering has made by itself.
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


def answer(store: Store, points: np.ndarray, same: bool, in_um: bool = False) -> Request:
    """On whether the (2, 3) `points` lie on one neuron."""
    seeds = [typed_seed(spelled(point), point[None], store, in_um) for point in points]
    return Request("same" if same else "apart", [], seeds)


def on_neurons(action: Action, neurons: Iterable[int]) -> Request:
    request = Request(action, list(neurons))
    if action == "merge" and len(request.named) < 2:
        raise BbsegError("A merge takes two or more different neurons, such as 3,7.")
    if not request.neurons:
        raise BbsegError(f"Name at least one neuron to {action}.")
    return request


def command_for(request: Request) -> str:
    """The flags of `bbseg edit` for an answer, or for an edit of whole neurons."""
    words = [seed.name for seed in request.seeds] or [",".join(map(str, request.neurons))]
    return " ".join([f"--{request.action}", *words])
