"""Bulk: how much of the space around a supervoxel its colour fills.

It peaks in a soma, whether solid or hollow, and in a packed bundle. A neuron has at most one soma,
so two high peaks speak against a join.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bbseg.graph.colour.spread import unit
from bbseg.graph.tables import Graph
from bbseg.jit import compiled

# In voxel sides: the deviation of the window, which is about a soma's radius, and its cut-off.
WINDOW, REACH = 4.5, 13.0
# Unit colours this far apart count 0.6 times.
LIKE_DYE = 0.3
# Smaller supervoxels are many, and hold little.
LEAST_VOXELS = 10


class Bulk(NamedTuple):
    filled: np.ndarray  # from 0 to about 1, for each node
    peaks: np.ndarray  # marks those with no bulkier node of like colour nearby

    @classmethod
    def of(cls, graph: Graph) -> "Bulk":
        rows = np.flatnonzero(graph.voxels >= LEAST_VOXELS)
        centres, variances = graph.centres[rows], WINDOW**2 + graph.axes[1].mean(axis=1)
        filled, peaks = graph.voxels / (2 * np.pi * variances) ** 1.5, np.zeros(len(graph), bool)
        pairs = KDTree(centres).query_pairs(REACH, output_type="ndarray")
        dyes = unit(graph.colours[rows]).astype(float)
        filled[rows], peaks[rows] = _spread(pairs, filled[rows], centres, variances[rows], dyes)
        return cls(filled, peaks)


@compiled()
def _spread(
    pairs: np.ndarray, own: np.ndarray, centres: np.ndarray, variances: np.ndarray, dyes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    filled, alike = own.copy(), np.empty(len(pairs), np.bool_)
    for row, (a, b) in enumerate(pairs):
        apart = unlike = 0.0
        for axis in range(3):
            apart += (centres[a, axis] - centres[b, axis]) ** 2
        for c in range(dyes.shape[1]):
            unlike += (dyes[a, c] - dyes[b, c]) ** 2 / LIKE_DYE**2
        filled[a] += own[b] * np.exp(-(apart / variances[b] + unlike) / 2)
        filled[b] += own[a] * np.exp(-(apart / variances[a] + unlike) / 2)
        alike[row] = unlike < 1.5
    peaks = np.ones(len(own), np.bool_)
    for a, b in pairs[alike]:
        peaks[a if filled[a] < filled[b] else b] = False
    return filled, peaks
