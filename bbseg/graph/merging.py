"""Merging touching basins of one colour into supervoxels.

Each is to be a short bit of one neurite that spans it from side to side, so that its centre lies on
the centre line, and that it ends where neurites meet.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbseg.graph.agglomeration import agglomerate
from bbseg.graph.colour.spread import Spread, learn_spread
from bbseg.graph.tables import Graph
from bbseg.kernels.vectors import lengths

# Smaller basins are mostly rim, and would overstate the spread.
LEAST_SAMPLE_VOXELS = 8
# The shares of one soma add up to about 1.
MOST_SOMA = 1.15
# In a thick neurite, a supervoxel may be so many times as long as a cube of its volume, up to
# twice the usual length.
THICK_LENGTH = 2.1
# Basins merge if their contact, weighed by its light, is so many times the thinner one's section.
LEAST_NECK = 2.0
# So few voxels are a rim, whose colour says little. In the end it joins its likest neighbour.
RIM_VOXELS = 5


class Merged(NamedTuple):
    graph: Graph
    groups: np.ndarray  # each old node's new row
    seconds: np.ndarray  # the new row of each old node's second owner, or -1


@dataclass(frozen=True)
class LearnedMerger:
    spread: Spread
    tolerance: float
    length: float  # about the longest supervoxel, in voxel sides

    @classmethod
    def learn(cls, sample: Graph, tolerance: float, length: float) -> "LearnedMerger":
        """One way of merging for the whole stack, from a sample of its basins."""
        return cls(learn_spread(sample, LEAST_SAMPLE_VOXELS), tolerance, length)

    def __call__(self, graph: Graph) -> Merged:
        def cost(graph: Graph) -> np.ndarray:
            voxels, light = graph.voxels[graph.edges], lengths(graph.colours)[graph.edges]
            longest = (THICK_LENGTH * np.cbrt(voxels.sum(axis=1))).clip(
                self.length, 2 * self.length
            )
            wide = graph.neck > LEAST_NECK * light.min(axis=1) * graph.sections[graph.edges].min(
                axis=1
            )
            rim = (voxels.min(axis=1) <= min(RIM_VOXELS, self.length)) & (graph.contact > 0)
            costs = self.spread.costs(graph, graph.edges)
            fits = wide & (graph.joint_lengths() < longest)
            forced = costs * self.tolerance / (costs + self.tolerance + 1e-9)
            costs = np.where(rim, forced, np.where(fits, costs, np.inf))
            # A soma is one supervoxel, though blocks have cut it.
            a, b = graph.soma[graph.edges].T
            one_soma = (a > 0) & (b > 0) & (a + b < MOST_SOMA)
            return np.where(one_soma, 0, np.where(a + b > 0, np.inf, costs))

        limits = [self.tolerance * share for share in (0.25, 0.5, 1)]
        return Merged(*agglomerate(graph, cost, limits), np.full(len(graph), -1))


def second_owners(
    groups: np.ndarray, seconds: np.ndarray, later_groups: np.ndarray, later_seconds: np.ndarray
) -> np.ndarray:
    """Second owners after two merges in a row: a node's own, or else its group's."""
    return np.where(seconds >= 0, later_groups[seconds], later_seconds[groups])
