"""What a user asks for, and the seed files that go with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from bbseg.errors import BbsegError
from bbseg.io.frame import voxels_to_um
from bbseg.io.store import Store
from bbseg.io.swc import read_swc
from bbseg.io.text import read_numbers
from bbseg.skeletons.trees import cable_length, points_along

MOST_SAMPLES = 10**6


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


def read_seeds(paths: Sequence[Path], store: Store, in_um: bool) -> list[Seed]:
    """A seed for each SWC file, also those in folders, and for each group in a table of points."""
    seeds = []
    for path in paths:
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if file.suffix.lower() == ".swc")
            if not files:
                raise BbsegError(f"{path} holds no .swc files to use as seeds.")
            seeds += [_traced_seed(file, store) for file in files]
        elif path.suffix.lower() == ".swc":
            seeds.append(_traced_seed(path, store))
        else:
            seeds += _point_seeds(path, store, in_um)
    return seeds


def _traced_seed(path: Path, store: Store) -> Seed:
    tree = read_swc(path)
    step_um = max(min(store.geometry.voxel_size_um), cable_length(tree) / MOST_SAMPLES)
    return Seed(path.name, points_along(tree, step_um)[0].round(4).tolist(), traced=True)


def _point_seeds(path: Path, store: Store, in_um: bool) -> list[Seed]:
    table = read_numbers(path)
    if table.shape[1] != 4:
        raise BbsegError(
            f"{path} has {table.shape[1]} columns of numbers, but seed points need 4: "
            "z, y, x, and a number that is the same for all points on one neuron."
        )
    return [
        typed_seed(f"group {group:g} of {path.name}", table[table[:, 3] == group, :3], store, in_um)
        for group in np.unique(table[:, 3])
    ]
