"""The small networks that weigh evidence. `training/train.py` makes their weights.

A network judges pairs. It sees each pair from both of its sides, as two *arcs*. After every layer
an arc is also shown its reverse, and the best of its *rivals*: the other arcs that leave the same
place. So a tip that has a straight continuation learns to refuse the fibre that it only touches.
"""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import count_of

# A named column for each kind of evidence, with a row for each arc; one value stands for all.
Evidence = dict[str, np.ndarray | float]
# So many arcs fit the processor's cache.
BATCH = 512


class Arcs(NamedTuple):
    """Of m pairs: first each as it is given, then each reversed."""

    evidence: Evidence
    origins: np.ndarray  # (2m,) from 0. Arcs of one origin are rivals


class Network(NamedTuple):
    """The mean of a few members, whose inputs are held within the range seen in training."""

    names: np.ndarray  # of the inputs
    limits: np.ndarray  # (2, inputs)
    # The last row of each layer holds its biases.
    first: np.ndarray  # (members, 2 * inputs + 1, width)
    hidden: np.ndarray  # (members, layers, 3 * width + 1, width)
    last: np.ndarray  # (members, width + 1, outputs)

    def __call__(self, arcs: Arcs) -> np.ndarray:
        """The (m, outputs) odds."""
        inputs, pairs = matrix(arcs, self.names.tolist()), len(arcs.origins) // 2
        np.clip(inputs, *self.limits, out=inputs)
        origins, odds = (
            arcs.origins.astype(np.int32),
            np.zeros((2 * pairs, self.last.shape[2]), "f4"),
        )
        values, before = np.empty((2, 2 * pairs, self.first.shape[2]), np.float32)
        starts = range(0, pairs, BATCH)
        batches = [slice(n + a, n + min(a + BATCH, pairs)) for a in starts for n in (0, pairs)]
        for first, hidden, last in zip(self.first, self.hidden, self.last, strict=True):
            own, back = np.split(first[:-1], 2)
            for k, rows in enumerate(batches):
                values[rows] = inputs[rows] @ own + inputs[batches[k ^ 1]] @ back + first[-1]
            for layer in hidden:
                values, before, best = before, values, two_best(values, origins, count_of(origins))
                for rows in batches:
                    seen = with_rivals(before, origins, best, rows.start, rows.stop)
                    values[rows] = seen @ layer[:-1] + layer[-1]
            odds += np.maximum(values, 0, out=values) @ last[:-1] + last[-1]
        return np.asarray((odds[:pairs] + odds[pairs:]) / (2 * len(self.first)))


def reverse(rows: np.ndarray) -> np.ndarray:
    """For each arc, the row of its reverse."""
    return np.concatenate(np.split(rows, 2)[::-1])


def both_ways(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (2m,) nodes from which the arcs of (m, 2) `pairs` start, and at which they end."""
    return pairs.T.ravel(), pairs.T[::-1].ravel()


@compiled(fastmath=True)
def two_best(values: np.ndarray, origins: np.ndarray, count: int) -> np.ndarray:
    """(count, 2, width) the greatest and the next of the values of each origin's arcs, or 0."""
    best = np.zeros((count, 2, values.shape[1]), np.float32)
    for arc in range(len(values)):
        own, high, second = values[arc], best[origins[arc], 0], best[origins[arc], 1]
        for k in range(len(own)):
            second[k] = max(second[k], min(own[k], high[k]))
            high[k] = max(high[k], own[k])
    return best


@compiled(fastmath=True)
def with_rivals(
    values: np.ndarray, origins: np.ndarray, best: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """For some arcs, and at least 0: their values, their reverses', and their rivals' greatest."""
    (arcs, width), zero = values.shape, np.float32(0)
    found = np.empty((stop - start, 3, width), np.float32)
    for arc in range(start, stop):
        own, back, row = values[arc], values[(arc + arcs // 2) % arcs], found[arc - start]
        high, second = best[origins[arc], 0], best[origins[arc], 1]
        for k in range(width):
            row[0, k] = max(own[k], zero)
        for k in range(width):
            row[1, k] = max(back[k], zero)
        for k in range(width):
            row[2, k] = second[k] if own[k] == high[k] else high[k]
    return found.reshape(stop - start, 3 * width)


class Judge:
    """Answers with the shipped networks. Training puts one in its place that knows the truth."""

    # Whether joins are weighed by what is at stake too. The join network learns without that.
    cautious = True

    def notes(self, _ids: np.ndarray) -> Columns:
        """Further columns for these supervoxels, to be summed over pieces like the others."""
        return {}

    def __call__(self, name: str, arcs: Arcs, _about: Columns, _pairs: np.ndarray) -> np.ndarray:
        """The (m, outputs) odds by the network "link", "join" or "quality".

        The arcs are those of these (m, 2) rows of a table of supervoxels or pieces.
        """
        return _trained(name)(arcs)


def matrix(arcs: Arcs, names: list[str]) -> np.ndarray:
    """These columns of the evidence, as float32 (arcs, names)."""
    columns = np.empty((len(names), len(arcs.origins)), np.float32)
    for column, name in zip(columns, names, strict=True):
        column[:] = arcs.evidence[name]
    return columns.T


@functools.cache
def _trained(name: str) -> Network:
    with resources.files(__package__).joinpath("weights.npz").open("rb") as f, np.load(f) as table:
        return Network(*(table[f"{name}.{field}"] for field in Network._fields))
