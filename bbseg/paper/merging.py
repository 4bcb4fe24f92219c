"""The paper's merging of basins: demixing, local rules and over-clustering, in rounds."""

from dataclasses import dataclass

import numpy as np

from bbseg.graph.colour.spread import unit
from bbseg.graph.merging import Merged, second_owners
from bbseg.graph.tables import Graph
from bbseg.paper import rules
from bbseg.paper.demix import demix
from bbseg.paper.luv import Basis, fit_basis

PAPER_ROUNDS = 3
OVERCLUSTERING = 10


@dataclass(frozen=True)
class PaperMerger:
    basis: Basis
    count: int

    @classmethod
    def learn(cls, sample: Graph) -> "PaperMerger":
        colours = neighbour_colours(sample)
        basis = fit_basis(colours)
        return cls(basis, rules.dirichlet_count(basis.transform(colours)))

    def __call__(self, graph: Graph) -> Merged:
        merged = Merged(graph, np.arange(len(graph)), np.full(len(graph), -1))
        for step in (self._demix, self._local_rules, self._overcluster) * PAPER_ROUNDS:
            if len(merged.graph.edges):
                graph, groups, seconds = step(merged.graph)
                seconds = second_owners(merged.groups, merged.seconds, groups, seconds)
                merged = Merged(graph, groups[merged.groups], seconds)
        return merged

    def _features(self, graph: Graph) -> np.ndarray:
        return self.basis.transform(neighbour_colours(graph))

    def _demix(self, graph: Graph) -> Merged:
        owners = demix(graph.edges, graph.colours, self._features(graph), graph.voxels)
        pure = owners[:, 0] < 0
        rows = np.cumsum(pure) - 1
        groups = np.where(pure, rows, rows[owners[:, 0]])
        # The first owner inherits a mixed node's neighbours by contraction, the second here.
        arcs = np.concatenate([graph.edges, graph.edges[:, ::-1]])
        arcs = arcs[~pure[arcs[:, 0]]]
        linked = graph.linked(np.column_stack([owners[arcs[:, 0], 1], arcs[:, 1]]))
        return Merged(
            linked.contracted(groups, pure), groups, np.where(pure, -1, rows[owners[:, 1]])
        )

    def _local_rules(self, graph: Graph) -> Merged:
        edges, features = graph.edges, self._features(graph)
        chosen = rules.by_colour_and_orientation(edges, features, graph.voxels, graph.axes[0])
        chosen |= rules.by_single_neighbour(edges, features)
        chosen |= rules.by_similar_neighbourhood(edges, features)
        return _join(graph, edges[chosen], features)

    def _overcluster(self, graph: Graph) -> Merged:
        edges, features = graph.edges, self._features(graph)
        chosen = rules.by_overclustering(edges, features, graph.voxels, self.count, OVERCLUSTERING)
        return _join(graph, edges[chosen], features)


def neighbour_colours(graph: Graph) -> np.ndarray:
    """The paper compares neighbours by unit-length colours if there are over three channels."""
    return unit(graph.colours) if graph.light.shape[1] > 3 else graph.colours


def _join(graph: Graph, edges: np.ndarray, features: np.ndarray) -> Merged:
    order = np.argsort(rules.colour_distances(edges, features), kind="stable")
    groups = rules.join_within_range(edges[order], graph.low, graph.high)
    return Merged(graph.contracted(groups), groups, np.full(len(graph), -1))
