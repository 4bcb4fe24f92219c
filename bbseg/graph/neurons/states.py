"""Each supervoxel's piece, and how a decision about whole pieces reaches the supervoxels."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.graph.neurons.pieces import Tally
from bbseg.kernels.columns import rows_of

# A join with lower log odds was a grave doubt.
GRAVE = 1.5


class Turn(NamedTuple):
    """A row for each piece that goes on."""

    names: np.ndarray  # sorted
    target: np.ndarray  # its new name, or -1
    sureness: np.ndarray  # the log odds of the join that takes it there
    other: np.ndarray  # the new name of its smaller half
    seam: np.ndarray  # the log odds of the seam that sets that half off, if it stays

    @classmethod
    def joining(cls, names: np.ndarray, target: np.ndarray, sureness: np.ndarray) -> "Turn":
        return cls(names, target, sureness, target, np.full(len(names), np.inf))

    @classmethod
    def cutting(cls, odds: np.ndarray, cut: np.ndarray) -> "Turn":
        """Of pieces named from 0, with the `odds` of their seams. Those marked in `cut` part."""
        names = np.arange(len(odds))
        other = np.where(cut, len(odds) + np.cumsum(cut) - 1, names)
        return cls(names, names, np.full(len(odds), np.inf), other, np.where(cut, np.inf, odds))


class State(NamedTuple):
    """A row for each supervoxel."""

    labels: np.ndarray  # the name of its piece, or -1
    sureness: np.ndarray  # the least log odds of a join that led it there
    seam: np.ndarray  # the log odds of a seam that sets it off from its piece

    @classmethod
    def of(cls, labels: np.ndarray, sureness: np.ndarray | None = None) -> "State":
        certain = np.full(len(labels), np.inf, np.float32)
        return cls(labels, certain if sureness is None else sureness, certain)

    def after(self, turn: Turn, smaller: np.ndarray) -> "State":
        """`smaller` marks the supervoxels in the smaller halves of pieces."""
        rows = rows_of(turn.names, self.labels)
        target, other = (np.append(column, -1)[rows] for column in (turn.target, turn.other))
        sureness, seam = (
            np.append(column, np.inf).astype(np.float32)[rows]
            for column in (turn.sureness, turn.seam)
        )
        return State(
            np.where(smaller, other, target),
            np.minimum(self.sureness, sureness),
            np.where(smaller, np.minimum(self.seam, seam), self.seam),
        )

    @property
    def certainty(self) -> np.ndarray:
        return np.asarray(special.expit(np.minimum(self.sureness, self.seam).clip(-2)))

    def tally(self, voxels: np.ndarray) -> Tally:
        by_voxel = {
            "doubt": special.expit(-self.sureness),
            "grave_doubt": self.sureness < GRAVE,
            "beyond_seam": 5 * special.expit(-self.seam),
            "certainty": self.certainty,
        }
        added = {name: column * voxels for name, column in by_voxel.items()}
        return Tally(added | {"supervoxels": np.ones(len(voxels))}, {"seamy": -self.seam})
