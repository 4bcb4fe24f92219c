"""Second thoughts on a stored result, for edits and the report. Ids are supervoxels' from 1."""

import numpy as np

from bbseg.graph.neurons import count, seeds
from bbseg.graph.neurons.doubts import likely_merges, likely_splits
from bbseg.io.store import Store
from bbseg.kernels.groups import sums
from bbseg.stages.tissue import finished_tissue

LEAST_DOUBT = 0.1


def recluster(store: Store, marks: np.ndarray) -> np.ndarray:
    """The neuron of each id, such that each non-zero mark is its own neuron's id."""
    labels = store.tables.read_table("clusters")["neuron"]
    return np.append(0, seeds.constrain(*finished_tissue(store), labels, marks[1:]))


def split(store: Store, members: np.ndarray, marks: np.ndarray | None = None) -> np.ndarray:
    """The smaller side of these ids; `marks` gives members of the sides as 1 and 2."""
    tissue, links = finished_tissue(store)
    if marks is None:
        labels = np.full(len(tissue), -1)
        labels[members - 1] = 0
        return count.halves_of(tissue, labels, links, np.zeros(1, int))[0][members - 1]
    sides = seeds.spread_seeds(tissue, links, members - 1, marks)
    return np.asarray(sides == 1 + sums(sides, tissue.graph.voxels[members - 1], 3)[1:].argmin())


def doubts(
    store: Store, neuron: np.ndarray, most: int
) -> tuple[list[tuple[int, int, float]], list[tuple[int, float]]]:
    """The likeliest merges and splits, with their chances, given the neuron of each id."""
    (tissue, links), names = finished_tissue(store), np.setdiff1d(neuron, [0])
    labels = np.where(neuron[1:], np.searchsorted(names, neuron[1:]), -1)
    pairs, same = likely_merges(tissue, links, labels, most)
    rows, two = likely_splits(tissue, links, labels, most)
    merges = zip(*names[pairs].T.tolist(), same.tolist(), strict=True)
    splits = zip(names[rows].tolist(), two.tolist(), strict=True)
    return [d for d in merges if d[-1] >= LEAST_DOUBT], [d for d in splits if d[-1] >= LEAST_DOUBT]
