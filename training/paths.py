"""How far apart two supervoxels of one neuron are along that neuron."""

import numpy as np
from examples import Example
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree

from bbseg.kernels.columns import rows_by_group

LONGEST, NEIGHBOURS = 130.0, 12
# Two supervoxels continue each other if the path is under so many times their distance, plus this.
DETOUR, SLACK = 1.5, 20.0


class Paths:
    def __init__(self, found: Example) -> None:
        graph, owned = found.graph, np.pad(found.owned.toarray(), [(0, 0), (0, 1)])
        self.centres, self.lengths = graph.centres, {}
        self.neuron = np.where(owned.max(axis=1) > 0.2 * graph.voxels, owned.argmax(axis=1), -1)
        self.row, (a, b) = np.zeros(len(graph), int), graph.edges.T
        steps = np.linalg.norm(self.centres[a] - self.centres[b], axis=1) + 0.01
        touching = sparse.csr_array((steps, (a, b)), (len(graph),) * 2)
        for neuron, rows in rows_by_group(self.neuron).items():
            # The neuron is taken to cross each gap by the shortest way.
            points, self.row[rows] = self.centres[rows], np.arange(len(rows))
            apart, near = KDTree(points).query(points, range(1, min(NEIGHBOURS, len(rows)) + 1))
            ends = np.indices(near.shape)[0].ravel().astype("i4"), near.ravel().astype("i4")
            bridges = minimum_spanning_tree(sparse.csr_matrix((apart.ravel() + 0.01, ends)))
            ways = bridges.maximum(touching[rows][:, rows])
            self.lengths[neuron] = dijkstra(ways, directed=False, limit=LONGEST).astype("f2")

    def detours(self, pairs: np.ndarray) -> np.ndarray:
        """Marks the pairs that are of one neuron, but lie on different branches of it."""
        (a, b), found = pairs.T, np.zeros(len(pairs), bool)
        most = DETOUR * np.linalg.norm(self.centres[a] - self.centres[b], axis=1) + SLACK
        shared = np.where(self.neuron[a] == self.neuron[b], self.neuron[a], -1)
        for neuron, at in rows_by_group(shared).items():
            path = self.lengths[neuron][self.row[a[at]], self.row[b[at]]]
            found[at] = np.minimum(path, LONGEST) > most[at]
        return found
