"""What an edit is going to do, and how that is put into words."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from bbseg.files.folder import Table


@dataclass(frozen=True)
class Plan:
    rows: Table  # as they are
    neuron: np.ndarray  # their new columns
    confidence: np.ndarray
    outcome: str
    # The supervoxels of an answer or a drawing, or the neurons of a mark.
    subjects: tuple[int, ...] = ()
    drawing: Table = field(default_factory=dict)  # for the trees
    # (m, 3) voxels of background, and the supervoxel among the rows that each is to join.
    voxels: np.ndarray = field(default_factory=lambda: np.empty((0, 3), np.int64))
    owners: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def moved(self) -> np.ndarray:
        return np.asarray(self.neuron != self.rows["neuron"])

    @property
    def changed(self) -> list[int]:
        """The neurons whose label or tree it changes."""
        marked = self.moved | (np.isin(self.rows["id"], self.subjects) & bool(self.drawing))
        neurons = np.append(self.rows["neuron"][marked], self.neuron[marked])
        return list(np.setdiff1d(neurons, [0]).tolist())


def keep_ids(groups: np.ndarray, before: np.ndarray, voxels: np.ndarray, new_id: int) -> np.ndarray:
    """Rename non-zero `groups` after the neurons of `before`, greatest overlap first.

    A group whose main neurons' ids are given to others gets an id from `new_id` up.
    """
    pairs, pair = np.unique([groups, before], axis=1, return_inverse=True)
    overlaps = np.bincount(pair.ravel(), voxels * (before > 0))
    names, used = {0: 0}, {0}
    greatest: dict[int, float] = {}
    for row in np.argsort(-overlaps, kind="stable"):
        group, neuron = pairs[:, row].tolist()
        is_main = 2 * overlaps[row] >= greatest.setdefault(group, overlaps[row])
        if is_main and group not in names and neuron not in used:
            names[group] = neuron
            used.add(neuron)
    values, rows = np.unique(groups, return_inverse=True)
    fresh = itertools.count(new_id)
    return np.array([names[v] if v in names else next(fresh) for v in values.tolist()])[rows]


def regrouping(rows: Table, after: np.ndarray) -> str:
    before, voxels, sentences = rows["neuron"].astype(int), rows["voxels"], []
    for old, new in np.unique(np.column_stack([before, after])[before != after], axis=0).tolist():
        amount = f"{voxels[(before == old) & (after == new)].sum():,} voxels"
        if not old:
            sentences.append(f"Gave {amount} that had no label to neuron {new}.")
        elif (after[before == old] == new).all():
            sentences.append(f"Merged neuron {old} into neuron {new}.")
        elif new in before:
            sentences.append(f"Moved {amount} from neuron {old} to neuron {new}.")
        else:
            sentences.append(f"Split neuron {new} ({amount}) off neuron {old}.")
    return " ".join(sentences)
