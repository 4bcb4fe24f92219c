"""What a user asks for."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bbseg.io.frame import voxels_to_um
from bbseg.io.store import Store


@dataclass(frozen=True)
class Seed:
    """Points on one neuron, as (z, y, x) in the whole stack's frame."""

    name: str
    points_um: list[list[float]]
    traced: bool = False


@dataclass(frozen=True)
class Request:
    """For a move, the one seed is the point, and `neurons` the target unless it is to be new.

    "keep" stands in for an edit that a new clustering has made by itself.
    """

    action: Literal["merge", "split", "remove", "move", "seeds", "keep"]
    neurons: list[int] = field(default_factory=list)
    seeds: list[Seed] = field(default_factory=list)

    @property
    def named(self) -> list[int]:
        """The neurons that must exist. A move to 0 is a move to no neuron."""
        return [n for n in dict.fromkeys(self.neurons) if n or self.action != "move"]


def typed_seed(name: str, points: np.ndarray, store: Store, in_um: bool) -> Seed:
    """A seed from points that a user gave in voxels or in µm."""
    return Seed(name, (points if in_um else voxels_to_um(store, points)).tolist())
