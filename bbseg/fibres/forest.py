"""The centre lines so far: a forest on the supervoxels, whose edges are called joints."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from bbseg.fibres.network import both_ways, reverse
from bbseg.graph.edges import adjacency
from bbseg.graph.spectral.partitions import components_of
from bbseg.jit import compiled
from bbseg.kernels.groups import best_rows, greatest_of_others
from bbseg.kernels.vectors import lengths

# An arm is summed up in three stretches, which end at these lengths.
NEAR, MIDDLE, FAR = 11.0, 28.0, 80.0
# A side branch is a fork from this length on, and a shorter one is a spine or a rim.
FORK = 8.0
# Branches are measured for so many supervoxels, and count as long from this length on.
DEPTH_STEPS, LONG = 5, 16.0
# Two supervoxels are near each other in the forest if the way between has at most so many joints.
HOPS = 7


class Arms(NamedTuple):
    """Each supervoxel has two rows: its longest arm, and the one opposite."""

    sums: np.ndarray  # (2n, 3, 1 + values) for each stretch: the weights, and the weighted values
    length: np.ndarray  # (2n,) 0 if there is no such arm
    unbranched: np.ndarray  # (2n,) its length up to the first fork
    end: np.ndarray  # (2n,) the supervoxel at which it ends


class Forest:
    def __init__(self, joints: np.ndarray, centres: np.ndarray, soma: np.ndarray) -> None:
        """Of (j, 2) `joints` among supervoxels, of which some are marked as a `soma`."""
        self.joints, self.soma = joints, soma
        self.start, self.end = (each.astype(np.int64) for each in both_ways(joints))
        steps = lengths(centres[self.end] - centres[self.start]) + LONG * soma[self.end]
        # For both arcs of each joint, how far the forest goes on that way.
        self.depths = steps
        for _ in range(DEPTH_STEPS):
            self.depths = steps + reverse(greatest_of_others(self.start, self.depths, 0.0))

    @cached_property
    def forks(self) -> np.ndarray:
        """Marks the supervoxels at which three arms or more meet."""
        return np.bincount(self.start[self.depths > FORK], minlength=len(self.soma)) > 2

    @cached_property
    def parents(self) -> np.ndarray:
        """Towards a root of each tree, which is its own parent."""
        count = len(self.soma)
        roots = best_rows(components_of(self.joints.T, count), self.soma)
        ties = np.column_stack([roots, np.full(len(roots), count)])
        tied = adjacency(np.vstack([self.joints, ties]), count + 1)
        parents = breadth_first_order(tied, count)[1][:count]
        parents[roots] = roots
        return np.asarray(parents)

    def towards(self, pairs: np.ndarray) -> np.ndarray:
        """For the arcs of (m, 2) `pairs`, the first step of a short way to their end, or -1."""
        lines = [pairs.T.ravel()]
        for _ in range(HOPS):
            lines.append(self.parents[lines[-1]])
        others = [reverse(each) for each in lines]
        near = np.logical_or.reduce(
            [own == other for k, own in enumerate(lines) for other in others[: HOPS + 1 - k]]
        )
        found = np.where(near, lines[1], -1)
        for hop in range(HOPS, 0, -1):
            found = np.where(others[hop] == lines[0], others[hop - 1], found)
        return found

    def arms(self, nodes: np.ndarray, barred: np.ndarray, values: np.ndarray) -> Arms:
        """Of some `nodes`, but not by way of the neighbour that is `barred` to each.

        All supervoxels have float32 `values`: a weight, their place, and any others. An arm goes
        straight on at each fork, and ends in a soma.
        """
        order = np.argsort(self.start, kind="stable")
        firsts = np.searchsorted(self.start[order], np.arange(len(values) + 1))
        sums = np.zeros((2 * len(nodes), 3, values.shape[1]), np.float32)
        length, unbranched = np.zeros((2, len(sums)), np.float32)
        found = Arms(sums, length, unbranched, np.repeat(nodes, 2).astype(np.int64))
        forest = firsts, self.end[order], self.depths[order]
        _walk(forest, values, self.soma, barred.astype(np.int64), *found)
        return found


@compiled()
def _walk(
    forest: tuple[np.ndarray, np.ndarray, np.ndarray],
    values: np.ndarray,
    soma: np.ndarray,
    barred: np.ndarray,
    sums: np.ndarray,
    length: np.ndarray,
    unbranched: np.ndarray,
    end: np.ndarray,
) -> None:
    firsts, others, depths = forest
    heading, taken = np.zeros(3), 0
    for arm in range(len(end)):
        node, before, gone, forked = end[arm], -1, 0.0, False
        taken = taken if arm % 2 else node
        for axis in range(3):
            # The second arm sets out away from the first.
            heading[axis] = values[node, 1 + axis] - values[taken, 1 + axis]
        while gone < FAR and not soma[node]:
            best, most, step, branches = -1, -9.0, 0.0, 0
            for at in range(firsts[node], firsts[node + 1]):
                if others[at] in (before, barred[arm // 2], taken):
                    continue
                along, squared, headed = 0.0, 1e-6, 1e-6
                for axis in range(3):
                    way = values[others[at], 1 + axis] - values[node, 1 + axis]
                    along, squared = along + way * heading[axis], squared + way * way
                    headed += heading[axis] ** 2
                merit = along / np.sqrt(squared * headed) + 2.5 * min(depths[at] / LONG, 1.0)
                merit += 1e-3 * depths[at]
                branches += depths[at] > FORK
                if merit > most:
                    best, most, step = others[at], merit, np.sqrt(squared)
            if best < 0:
                break
            if gone == 0 and arm % 2 == 0:
                taken = best
            forked |= gone > 0 and branches > 1
            stretch = 0 if gone == 0 else (gone + step > NEAR) + (gone + step > MIDDLE)
            for axis in range(3):
                heading[axis] = (
                    0.6 * heading[axis] + values[best, 1 + axis] - values[node, 1 + axis]
                )
            before, node, gone = node, best, gone + step
            sums[arm, stretch, 0] += values[node, 0]
            for k in range(1, values.shape[1]):
                sums[arm, stretch, k] += values[node, 0] * values[node, k]
            if not forked:
                unbranched[arm] = gone
        length[arm], end[arm] = gone, node
