"""One neuron's ridges as a graph, and the forests that span it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bbseg.kernels.columns import Columns, chosen, stacked
from bbseg.kernels.groups import best_rows
from bbseg.supervoxels.somata.bodies import Somata
from bbseg.trees import pruning
from bbseg.trees.bodies import depths_in
from bbseg.trees.forests import Forest, components, graph_of

# A step costs its length over this power of its light. Nodes can lie on one spot, so each step is
# longer by this share of a voxel.
BRIGHTNESS, STEP_VOXELS = 2.0, 0.25
# Bumps of a soma reach up to so many times as far as its ellipsoid.
SOMA_BUMPS = 1.4


@dataclass(frozen=True)
class RidgeGraph:
    """`nodes` has a ridge's columns, and these. If there is a soma, node 0 is its centre.

    `soma` is a node's distance from that centre, over that of the surface.
    `bridged` says that it lies between two pieces, and `dark` that no light shows the way there.
    """

    nodes: Columns
    edges: np.ndarray  # (m, 2)
    size_um: np.ndarray

    @classmethod
    def of(cls, ridge: Columns, soma: Somata, size_um: np.ndarray) -> "RidgeGraph":
        """Voxels are linked if they touch, and those in the soma to its centre."""
        if len(soma.centre):
            centre = chosen(ridge, depths_in(soma, ridge["points"]).argmin(0, keepdims=True))
            ridge = stacked([centre | {"points": soma.centre, "radii": soma.radius}, ridge])
        nodes = ridge | {"soma": depths_in(soma, ridge["points"])}
        nodes |= {name: np.zeros(len(ridge["light"]), bool) for name in ("bridged", "dark")}
        edges = KDTree(nodes["voxels"], balanced_tree=False).query_pairs(1, np.inf, 0, "ndarray")
        inside = nodes["soma"] <= 1
        spokes = np.outer(np.flatnonzero(inside)[1:], (0, 1))
        return cls(nodes, np.concatenate([edges[~inside[edges].all(axis=1)], spokes]), size_um)

    def __len__(self) -> int:
        return len(self.nodes["light"])

    def with_paths(self, paths: list[tuple[int, Columns, int]]) -> "RidgeGraph":
        """Each is a chain of new nodes, between two old ones."""
        edges, count = [self.edges], len(self)
        for start, nodes, stop in paths:
            chain = np.r_[start, count + np.arange(len(nodes["light"])), stop]
            edges.append(np.column_stack([chain[:-1], chain[1:]]))
            count += len(nodes["light"])
        nodes = stacked([self.nodes, *(nodes for _, nodes, _ in paths)])
        return RidgeGraph(nodes, np.concatenate(edges), self.size_um)

    @property
    def voxel_um(self) -> float:
        return float(self.size_um[1:].mean())

    @cached_property
    def in_soma(self) -> np.ndarray:
        return self.nodes["soma"] <= 1

    @cached_property
    def round_points(self) -> np.ndarray:
        """With z shrunk by as much as blur has drawn the neurites out."""
        stretch = self._usual(np.divide(*self.nodes["widths_um"].T))
        return np.asarray(self.nodes["points"] / (max(stretch, 1), 1, 1))

    @cached_property
    def usual_light(self) -> float:
        return self._usual(self.nodes["light"])

    def _usual(self, values: np.ndarray) -> float:
        """A median over the neurites, in which the many dim nodes of a halo count for little."""
        weights = self.nodes["light"] * ((self.nodes["soma"] > SOMA_BUMPS) + 1e-6)
        order = np.argsort(values)
        return float(values[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]])

    @cached_property
    def pieces(self) -> np.ndarray:
        """Each node's connected piece."""
        return components(self.edges, len(self))

    def cores(self) -> np.ndarray:
        """The node of each piece that is surest to be on a neurite's centre line."""
        return best_rows(self.pieces, np.where(self.in_soma, np.inf, self.nodes["light"]))

    def steps(self, forest: Forest) -> np.ndarray:
        """From each node to its parent, in µm."""
        points = self.nodes["points"][forest.rows]
        return np.linalg.norm(points - points[forest.parents], axis=1) * (forest.parents >= 0)

    @cached_property
    def _costs(self) -> csr_array:
        (a, b), points, light = self.edges.T, self.nodes["points"], self.nodes["light"]
        dimness = (light.max() / light.astype(float)) ** BRIGHTNESS
        lengths = np.linalg.norm(points[a] - points[b], axis=1) + STEP_VOXELS * self.voxel_um
        outside = ~(self.in_soma[a] & self.in_soma[b])
        return graph_of(self.edges, len(self), lengths * (dimness[a] + dimness[b]) * outside)

    def spanned(self, roots: np.ndarray) -> Forest:
        """The brightest ways from `roots` to every node that they can reach."""
        parents = dijkstra(self._costs, False, roots, min_only=True, return_predecessors=True)[1]
        below = np.flatnonzero(parents >= 0)
        return Forest.along(np.column_stack([below, parents[below]]), roots, len(self))

    def pruned(self, forest: Forest, usual: float) -> Forest:
        """Its neurites, and at least one node. A lone piece is held against the `usual` light."""
        nodes, points = chosen(self.nodes, forest.rows), self.round_points[forest.rows]
        columns = (nodes["light"], nodes["relief"], nodes["widths_um"][:, 1])
        judged = pruning.Nodes(points, forest.parents, *(each.astype(float) for each in columns))
        free = (nodes["soma"] > SOMA_BUMPS) & ~nodes["bridged"]
        kept = pruning.branches(judged, self.in_soma[forest.rows], free, usual, self.voxel_um)
        if not kept.any():
            kept[np.argmax(nodes["light"] * (forest.parents < 0))] = True
        return forest.only(kept)
