"""The affinity matrix: the paper's three edge sets, weighted by colour."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.colour.spread import squared_distances

# An unreliable supervoxel is given this many edges (the paper's kmin).
LEAST_EDGES = 5
# Keeps a supervoxel of an odd colour tied to its neighbours.
LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Nodes:
    """An edge weighs exp(-d² / (variance_i + variance_j)) for a distance d between features."""

    features: np.ndarray  # (n, k)
    neighbour_features: np.ndarray  # (n, k) used instead along spatial edges
    variances: np.ndarray  # (n,)
    reliable: np.ndarray  # (n,)
    spatial: np.ndarray  # (m, 2)
    colour_radius: float  # reliable nodes are joined within this distance (the paper's εc)...
    colour_edges: int  # ...to at most this many others, so that edges grow linearly

    @classmethod
    def of(cls, table: dict[str, Any]) -> "Nodes":
        return cls(**{name: column[()] for name, column in table.items()})


def affinity_rows(nodes: Nodes, start: int, stop: int) -> sparse.csr_array:
    """The edges that nodes `start` to `stop` choose. The affinity adds those that choose them."""
    count, rows = len(nodes.features), np.arange(start, stop)
    spatial = nodes.spatial[(nodes.spatial[:, 0] >= start) & (nodes.spatial[:, 0] < stop)]
    reliable = np.flatnonzero(nodes.reliable)
    own = rows[nodes.reliable[rows]]
    coloured = nearest(nodes.features, own, reliable, nodes.colour_edges, nodes.colour_radius)

    lacking = LEAST_EDGES - np.bincount(nodes.spatial.ravel(), minlength=count)
    lonely = rows[~nodes.reliable[rows] & (lacking[rows] > 0)] if nodes.colour_edges else rows[:0]
    spare = nearest(nodes.features, lonely, np.arange(count), LEAST_EDGES)
    rank = np.arange(len(spare)) - np.searchsorted(spare[:, 0], spare[:, 0])
    coloured = np.concatenate([coloured, spare[rank < lacking[spare[:, 0]]]])

    def matrix(pairs: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        places = (pairs[:, 0] - start).astype(np.int32), pairs[:, 1].astype(np.int32)
        return sparse.csr_array((weights, places), shape=(stop - start, count))

    def weighted(pairs: np.ndarray, features: np.ndarray) -> sparse.csr_array:
        squared = squared_distances(features, *pairs.T)
        return matrix(pairs, np.exp(-squared / nodes.variances[pairs].sum(1)).clip(LEAST_WEIGHT))

    return weighted(spatial, nodes.neighbour_features).maximum(weighted(coloured, nodes.features))
