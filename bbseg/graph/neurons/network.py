"""The small neural networks that weigh evidence. `training/train.py` makes their weights."""

import functools
from dataclasses import dataclass
from importlib import resources

import numpy as np

# A named column for each kind of evidence, with a row for each case; one value stands for all.
Evidence = dict[str, np.ndarray | float]
LAYERS = 3


@dataclass(frozen=True)
class Network:
    """A perceptron whose inputs are held within the range that it was trained on."""

    names: np.ndarray  # of its inputs
    limits: np.ndarray  # (2, inputs)
    weights: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]

    def __call__(self, evidence: Evidence) -> np.ndarray:
        """The log odds of each case."""
        values = matrix(evidence, self.names.tolist())
        values = values.clip(*self.limits, out=values)
        for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
            values = values @ weights
            values += biases
            np.maximum(values, 0, out=values)
        return np.asarray((values @ self.weights[-1] + self.biases[-1])[:, 0])

    def table(self, prefix: str) -> dict[str, np.ndarray]:
        table = {"names": self.names, "limits": self.limits}
        for k in range(LAYERS):
            table |= {f"weights{k}": self.weights[k], f"biases{k}": self.biases[k]}
        return {f"{prefix}.{name}": array for name, array in table.items()}


def matrix(evidence: Evidence, names: list[str]) -> np.ndarray:
    """These columns of the evidence, as float32 (cases, names)."""
    columns = np.empty((len(names), np.size(next(iter(evidence.values())))), np.float32)
    for column, name in zip(columns, names, strict=True):
        column[:] = evidence[name]
    return columns.T


@functools.cache
def trained(name: str) -> Network:
    with (
        resources.files(__package__).joinpath("weights.npz").open("rb") as file,
        np.load(file) as table,
    ):
        weights, biases = (
            tuple(table[f"{name}.{kind}{k}"] for k in range(LAYERS))
            for kind in ("weights", "biases")
        )
        return Network(table[f"{name}.names"], table[f"{name}.limits"], weights, biases)
