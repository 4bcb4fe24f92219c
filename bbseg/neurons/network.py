"""The three small networks that weigh evidence. `training/train.py` makes their weights."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.columns import Columns

# A named column for each kind of evidence, with a row for each case; one value stands for all.
Evidence = dict[str, np.ndarray | float]
# So many cases fit the processor's cache.
BATCH = 128


class Network(NamedTuple):
    """The mean of a few perceptrons, whose inputs are held within the range seen in training."""

    names: np.ndarray  # of the inputs
    limits: np.ndarray  # (2, inputs)
    # Each layer is (members, inputs + 1, outputs). Its last row holds the biases.
    first: np.ndarray
    second: np.ndarray
    last: np.ndarray

    def __call__(self, evidence: Evidence) -> np.ndarray:
        """The (cases, outputs) odds."""
        cases, found = matrix(evidence, self.names.tolist()).clip(*self.limits), []
        for values in np.split(cases, range(BATCH, len(cases), BATCH)):
            for layer in (self.first, self.second):
                values = values @ layer[:, :-1]
                _rectify(values, layer)
            found.append((values @ self.last[:, :-1] + self.last[:, -1:]).mean(axis=0))
        return np.concatenate(found)


@compiled()
def _rectify(values: np.ndarray, layer: np.ndarray) -> None:
    """Add the layer's biases to (members, cases, outputs) `values`, and make negative ones 0."""
    for member, case in np.ndindex(values.shape[:2]):
        for k in range(values.shape[2]):
            values[member, case, k] = max(
                values[member, case, k] + layer[member, -1, k], np.float32(0)
            )


class Judge:
    """Answers with the shipped networks. Training puts one in its place that knows the truth."""

    def notes(self, _ids: np.ndarray) -> Columns:
        """Further columns for these supervoxels, to be summed over pieces like the others."""
        return {}

    def __call__(
        self, name: str, evidence: Evidence, _about: Columns, _rows: np.ndarray
    ) -> np.ndarray:
        """The (cases, outputs) odds by the network "link", "join" or "quality".

        The cases are about these (cases, 1 or 2) rows of a table of pieces or stretches.
        """
        return _trained(name)(evidence)


def matrix(evidence: Evidence, names: list[str]) -> np.ndarray:
    """These columns of the evidence, as float32 (cases, names)."""
    columns = np.empty((len(names), np.size(next(iter(evidence.values())))), np.float32)
    for column, name in zip(columns, names, strict=True):
        column[:] = evidence[name]
    return columns.T


def two_sides(sides: list[Evidence], larger: np.ndarray) -> Evidence:
    """The evidence on both sides of pairs, as that on the smaller and that on the larger.

    `larger` is the logarithm of the second's size over the first's. Sides of like size are blended,
    so that their order never matters.
    """
    (a, b), swap = sides, np.clip(0.5 - 2 * larger, 0, 1).astype(np.float32)
    found: Evidence = {}
    for name in a:
        moved = swap * (b[name] - a[name])
        found |= {f"small_{name}": a[name] + moved, f"large_{name}": b[name] - moved}
    return found


@functools.cache
def _trained(name: str) -> Network:
    with resources.files(__package__).joinpath("weights.npz").open("rb") as f, np.load(f) as table:
        return Network(*(table[f"{name}.{field}"] for field in Network._fields))
