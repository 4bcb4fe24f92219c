"""Finding the pairs of supervoxels that might continue each other over a gap."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bbseg.jit import compiled
from bbseg.kernels.columns import Columns
from bbseg.kernels.vectors import lengths
from bbseg.neurons.pieces import Pieces, adjacency
from bbseg.neurons.rods import Rods
from bbseg.neurons.statistics import Statistics

# A stretch reaches this far from its supervoxel, and has at most so many.
STRETCH, MOST_IN_STRETCH = 20.0, 40
# In the search for continuations, a difference of 1 in hue counts as this distance.
HUE_DISTANCE, HUE_DIMENSIONS = 70.0, 3
# Each end is linked to so many other pieces, among so many nearest supervoxels.
CONTINUATIONS, SEARCHED = 3, 16
# Smaller supervoxels are mostly the rims of others, and are linked only to what they touch.
LEAST_VOXELS = 4
AROUND = np.array([step for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]) - 1


class Stretches(NamedTuple):
    """A row for each supervoxel."""

    table: Columns  # the sums over its stretch
    rods: Rods
    outward: np.ndarray  # (n, 3) from the stretch's centre to the supervoxel's: long at a tip
    tips: np.ndarray  # marks the supervoxels at which a piece ends

    @classmethod
    def of(cls, single: Pieces, labels: np.ndarray) -> "Stretches":
        """Of n `single` supervoxels, which the (n,) `labels` put into pieces."""
        inner, centres = adjacency(single.within(labels).pairs, len(single)), single.rods.centre
        members = sparse.csr_array(_within(inner.indptr, inner.indices, centres), inner.shape)
        table = {n: members @ v for n, v in single.table.items() if not n.startswith("most_")}
        rods = Rods(table)
        outward = centres - rods.centre
        leads = (lengths(outward) > 0.7 * rods.extent[:, 2]) | (rods.voxels < 2 * single.voxels)
        return cls(table, rods, outward, leads & (single.voxels >= LEAST_VOXELS))


@compiled()
def _within(starts: np.ndarray, others: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, ...]:
    """As a CSR matrix, the nodes that each reaches without going further than STRETCH."""
    count = len(centres)
    found, bounds = np.empty(count * MOST_IN_STRETCH, np.int32), np.zeros(count + 1, np.int64)
    weights, seen = np.empty(len(found), np.float32), np.full(count, -1)
    for node in range(count):
        at = used = bounds[node]
        found[used], weights[used], seen[node] = node, 1, node
        used += 1
        while at < used:
            for other in others[starts[found[at]] : starts[found[at] + 1]]:
                if seen[other] != node and used - bounds[node] < MOST_IN_STRETCH:
                    seen[other], squared = node, 0.0
                    for axis in range(3):
                        squared += (centres[other, axis] - centres[node, axis]) ** 2
                    if squared < STRETCH**2:
                        found[used], weights[used] = other, min(2 - 2 * squared / STRETCH**2, 1)
                        used += 1
            at += 1
        bounds[node + 1] = used
    return weights[: bounds[-1]], found[: bounds[-1]], bounds


def continuations(
    single: Pieces, labels: np.ndarray, stretches: Stretches, stats: Statistics, reach: float
) -> np.ndarray:
    """(m, 2) pairs of a tip and the nearest supervoxels ahead of it that are of like colour, in
    other pieces, and less than a gap of `reach` away."""
    rods, tips = single.rods, np.flatnonzero(stretches.tips)
    if not (len(tips) and reach):
        return np.empty((0, 2), np.int64)
    # A soma is near wherever its surface is.
    somata = np.flatnonzero(single.table["soma"])
    surfaces = rods.extent[somata, 1, None, None] * 2 * AROUND / lengths(AROUND)[:, None]
    rows = np.flatnonzero(single.voxels >= LEAST_VOXELS)
    owners = np.append(rows, np.repeat(somata, len(AROUND)))
    places = np.vstack([rods.centre[rows], *(rods.centre[somata, None] + surfaces)])
    axes = np.linalg.eigh(
        np.cov(stats.palette.T, ddof=0, aweights=stats.amounts[:, 0]).reshape(rods.hue.shape[1], -1)
    )[1]
    colours = HUE_DISTANCE * stretches.rods.hue @ axes[:, -HUE_DIMENSIONS:]
    tree = KDTree(np.hstack([places, colours[owners]]), 2 * SEARCHED, balanced_tree=False)

    askers, sides = np.tile(tips, 2), np.repeat([[-1], [1]], len(tips), axis=0)
    ends = sides * rods.half[askers]
    # A tip with a stretch behind it looks only from its outer end.
    outer = (ends * stretches.outward[askers]).sum(axis=1) >= -1
    askers, ahead = askers[outer], (rods.centre + stretches.outward)[askers[outer]] + ends[outer]
    queries = np.hstack([ahead, colours[askers]])
    found = tree.query(queries, SEARCHED, distance_upper_bound=reach + STRETCH / 3)[1]
    pairs = _first_of_each(askers, np.append(owners, -1)[found], labels.astype(np.int64))
    return np.asarray(pairs[rods.gaps(*pairs.T)[1] < reach])


@compiled()
def _first_of_each(askers: np.ndarray, found: np.ndarray, labels: np.ndarray) -> np.ndarray:
    pairs, used = np.empty((len(askers) * CONTINUATIONS, 2), np.int64), 0
    for row, asker in enumerate(askers):
        first = used
        for other in found[row]:
            new = other >= 0 and labels[other] != labels[asker] and used - first < CONTINUATIONS
            for earlier in range(first, used):
                new = new and labels[pairs[earlier, 1]] != labels[other]
            if new:
                pairs[used, 0], pairs[used, 1] = asker, other
                used += 1
    return pairs[:used]
