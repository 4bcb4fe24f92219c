"""How well each supervoxel suits each neuron that it might belong to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bbseg.graph.affinity import nearest_points
from bbseg.graph.colour import Spread, squared_distances
from bbseg.graph.tables import Graph
from bbseg.groups import best_rows, count_of, sums

CANDIDATES = 4
# Colours stray as Student's t with this many degrees of freedom: crossings give heavy tails.
TAILS = 4.0
# The weight of the neighbours' labels against colour, and the say of a neuron that is no neighbour.
VOTE = 2.0
STRANGER = 0.05
# The colour cost at which belonging to none of the neurons is as likely as to one that is apart.
OUTLIER_COST = 12.0


@dataclass(frozen=True)
class Scores:
    """Log-likelihoods of (node, label) pairs, sorted by node."""

    nodes: np.ndarray
    labels: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Tissue:
    """A graph with its gap links, and what has been learned of its colours."""

    graph: Graph
    spread: Spread
    reliable_voxels: int  # nodes of this size may define a neuron's colour
    by_colour: bool  # whether colour alone may join what does not touch

    @cached_property
    def reliable(self) -> np.ndarray:
        return self.graph.voxels >= self.reliable_voxels

    @cached_property
    def features(self) -> np.ndarray:
        return self.spread.features(self.graph.colours)

    @cached_property
    def anchors(self) -> Graph:
        """The graph among the reliable nodes."""
        return self.graph.among(np.flatnonzero(self.reliable))

    @cached_property
    def _variances(self) -> np.ndarray:
        return self.spread.variances(self.graph)

    @cached_property
    def _adjacency(self) -> sparse.csr_array:
        size, weights = len(self.graph), np.sqrt(self.graph.contact + 2)
        upper = sparse.csr_array((weights, tuple(self.graph.edges.T)), shape=(size, size))
        return upper + upper.T

    def colours(self, labels: np.ndarray) -> np.ndarray:
        """The mean colour of each label, 0 included, mainly from its reliable nodes."""
        trust, count = np.where(self.reliable, 1, 1e-3), max(count_of(labels), 1)
        light = sums(labels, self.graph.light * trust[:, None], count)
        return light / sums(labels, self.graph.voxels * trust, count).clip(1e-9)[:, None]

    def neurons(self, labels: np.ndarray) -> tuple[np.ndarray, Graph]:
        """The labels in use, and the graph that has a node for each."""
        names = np.unique(labels[labels > 0])
        return names, self.graph.contracted(np.where(labels, np.searchsorted(names, labels), -1))

    def costs(self, nodes: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """As `Spread.costs`, between nodes and the rows of `centres` that their labels name."""
        squared = squared_distances(self.features, nodes, labels, centres)
        dimensions = self.spread.dimensions(self.graph.light.shape[1])
        return np.asarray(squared / self._variances[nodes] / dimensions)

    def likelihood(self, cost: np.ndarray | float) -> np.ndarray:
        dimensions = self.spread.dimensions(self.graph.light.shape[1])
        return np.asarray(-(TAILS + dimensions) / 2 * np.log1p(cost * dimensions / TAILS))

    @property
    def outlier(self) -> float:
        return float(self.likelihood(OUTLIER_COST) + VOTE * np.log(STRANGER))

    def scores(self, labels: np.ndarray, rows: np.ndarray) -> Scores:
        """For sorted `rows`: their own labels, their neighbours', and the likest in colour."""
        count, known = max(count_of(labels), 1), np.flatnonzero(labels)
        centres = self.spread.features(self.colours(labels))
        members = sparse.csr_array(
            (np.ones(len(known)), (known, labels[known])), shape=(len(labels), count)
        )
        votes = self._adjacency[rows] @ members
        tiny = 1e-9
        offered = votes + tiny * members[rows]
        if self.by_colour and len(known):
            names = np.unique(labels[known])
            likest = names[nearest_points(centres[names], self.features[rows], CANDIDATES)]
            places = np.repeat(np.arange(len(rows)), likest.shape[1]), likest.ravel()
            offered += sparse.csr_array((np.full(likest.size, tiny), places), shape=votes.shape)
        at, label = offered.tocoo().coords
        nodes, share = rows[at], offered.data / (votes.sum(axis=1)[at] + 1)
        cost = self.costs(nodes, label, centres)
        return Scores(nodes, label, self.likelihood(cost) + VOTE * np.log(STRANGER + share))

    def assign(self, labels: np.ndarray, free: np.ndarray, insist: bool = False) -> np.ndarray:
        """Give each `free` node the label that suits it best; 0 if none does, unless we `insist`.

        A misfit that took a label would pass it on, and change the colour that it stands for.
        """
        scores = self.scores(labels, np.flatnonzero(free))
        best = best_rows(scores.nodes, scores.values)
        labels = labels.copy()
        labels[scores.nodes[best]] = scores.labels[best] * (
            insist | (scores.values[best] > self.outlier)
        )
        return labels

    def margins(self, labels: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For every node, the log odds of its label against all else, and the best rival or 0."""
        scores = self.scores(labels, rows)
        own = scores.labels == labels[scores.nodes]
        nodes, values = scores.nodes[~own], scores.values[~own]
        against = sums(nodes, np.exp(values - self.outlier), len(labels)) + 1
        margin, rival = np.zeros(len(labels)), np.zeros(len(labels), int)
        margin[scores.nodes[own]] = scores.values[own] - self.outlier
        best = best_rows(nodes, values)
        rival[nodes[best]] = scores.labels[~own][best]
        return margin - np.log(against), rival
