"""Forests among numbered nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from bbseg.jit import compiled

TINY = 1e-12  # a sparse graph may take a cost of 0 for no edge


def graph_of(edges: np.ndarray, count: int, costs: np.ndarray | None = None) -> csr_array:
    """(m, 2) `edges` as a sparse matrix. SciPy before 1.17.1 takes only 32-bit indices."""
    costs = np.ones(len(edges)) if costs is None else costs + TINY
    return csr_array((costs, tuple(edges.T.astype(np.int32))), shape=(count, count))


def components(edges: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(connected_components(graph_of(edges, count), directed=False)[1])


@dataclass(frozen=True)
class Forest:
    """The nodes `rows`. `parents` count within these, and come before their children."""

    rows: np.ndarray
    parents: np.ndarray

    @classmethod
    def along(cls, edges: np.ndarray, roots: np.ndarray, count: int) -> "Forest":
        """What (m, 2) `edges` among `count` nodes connect to `roots`."""
        above_all = np.column_stack([np.full(len(roots), count), roots])
        links = graph_of(np.concatenate([edges, above_all]), count + 1)
        rows, parents = breadth_first_order(links, count, directed=False)
        new = np.full(count + 1, -1)
        new[rows[1:]] = np.arange(len(rows) - 1)
        return cls(rows[1:].astype(np.int64), new[parents[rows[1:]]])

    def only(self, kept: np.ndarray) -> "Forest":
        """A node whose parent goes becomes a root."""
        new = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Forest(self.rows[kept], new[self.parents[kept]])

    def gains(self, worth: np.ndarray) -> np.ndarray:
        """Each node's `worth`, plus the gains of those of its children that gain anything."""
        return np.asarray(_gains(self.parents, worth.astype(float)))

    def reached(self, kept: np.ndarray) -> np.ndarray:
        """Which nodes are `kept`, as all their ancestors are."""
        return np.asarray(_reached(self.parents, kept.copy()))

    def beyond(self, node: int) -> np.ndarray:
        """Marks a node and all that hang from it."""
        return ~self.reached(np.arange(len(self.rows)) != node)

    @cached_property
    def edges(self) -> np.ndarray:
        """(m, 2) children and their parents."""
        below = np.flatnonzero(self.parents >= 0)
        return np.column_stack([below, self.parents[below]])

    @cached_property
    def degrees(self) -> np.ndarray:
        return np.bincount(self.edges.ravel(), minlength=len(self.rows))

    @cached_property
    def trees(self) -> np.ndarray:
        """The number of each node's tree."""
        return components(self.edges, len(self.rows))

    @property
    def ends(self) -> np.ndarray:
        """The tips, and the roots that could be tips."""
        return np.flatnonzero(self.degrees <= 1)


@compiled()
def _gains(parents: np.ndarray, gains: np.ndarray) -> np.ndarray:
    for node in range(len(parents) - 1, -1, -1):
        if parents[node] >= 0:
            gains[parents[node]] += max(gains[node], 0)
    return gains


@compiled()
def _reached(parents: np.ndarray, kept: np.ndarray) -> np.ndarray:
    for node, parent in enumerate(parents):
        kept[node] &= parent < 0 or kept[parent]
    return kept
