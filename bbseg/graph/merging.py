"""Merging touching fragments into stretches of neurite, by learned colour spread or the paper."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbseg.config import Merging
from bbseg.graph import rules
from bbseg.graph.agglomeration import agglomerate
from bbseg.graph.colour import Spread, learn_spread, unit
from bbseg.graph.demix import demix
from bbseg.graph.luv import Basis, fit_basis
from bbseg.graph.tables import Graph

# Smaller fragments are mostly rim, and would overstate the spread.
LEAST_SAMPLE_VOXELS = 8
PAPER_ROUNDS = 3
OVERCLUSTERING = 10


class Merged(NamedTuple):
    graph: Graph
    groups: np.ndarray  # each old node's new row
    seconds: np.ndarray  # the new row of each old node's second owner, or -1


@dataclass(frozen=True)
class LearnedMerger:
    spread: Spread
    how: Merging

    def __call__(self, graph: Graph) -> Merged:
        def cost(graph: Graph) -> np.ndarray:
            # Short stretches keep one mistake small, and are nearly straight.
            short = graph.joint_lengths() < self.how.length_voxels
            return np.where(short, self.spread.costs(graph, graph.edges), np.inf)

        limits = [self.how.tolerance * share for share in (0.25, 0.5, 1)]
        return Merged(*agglomerate(graph, cost, limits), np.full(len(graph), -1))


@dataclass(frozen=True)
class PaperMerger:
    basis: Basis
    count: int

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


def learn_merger(sample: Graph, how: Merging) -> LearnedMerger | PaperMerger:
    """One way of merging for the whole stack, from a sample of its fragments."""
    if how.rules == "learned" or not len(sample.edges):
        return LearnedMerger(learn_spread(sample, LEAST_SAMPLE_VOXELS), how)
    colours = neighbour_colours(sample)
    basis = fit_basis(colours)
    return PaperMerger(basis, rules.dirichlet_count(basis.transform(colours)))


def neighbour_colours(graph: Graph) -> np.ndarray:
    """The paper compares neighbours by unit-length colours if there are over three channels."""
    return unit(graph.colours) if graph.light.shape[1] > 3 else graph.colours


def second_owners(
    groups: np.ndarray, seconds: np.ndarray, later_groups: np.ndarray, later_seconds: np.ndarray
) -> np.ndarray:
    """Second owners after two merges in a row: a node's own, or else its group's."""
    return np.where(seconds >= 0, later_groups[seconds], later_seconds[groups])


def _join(graph: Graph, edges: np.ndarray, features: np.ndarray) -> Merged:
    order = np.argsort(rules.colour_distances(edges, features), kind="stable")
    groups = rules.join_within_range(edges[order], graph.low, graph.high)
    return Merged(graph.contracted(groups), groups, np.full(len(graph), -1))
