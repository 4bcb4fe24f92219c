"""From the supervoxel graph to neurons: what comes before the spectral step, and after it."""

from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.config import Clustering
from bbseg.graph.affinity import Nodes
from bbseg.graph.assignment import Tissue
from bbseg.graph.colour import USUAL_SPREAD, Spread, learn_spread, refit_spread
from bbseg.graph.fading import fading_rates, unfaded
from bbseg.graph.grouping import crowding, group, join_continuous, prune
from bbseg.graph.links import gap_links
from bbseg.graph.partitions import components_of
from bbseg.graph.spectral import Start
from bbseg.graph.tables import Graph
from bbseg.groups import best_rows, count_of, sums

# The groups on which the spread is measured are a little too strict, so that they are pure.
STRICT = 0.8
MOST_CROWDING = 1.0
# A wider spread comes from neurites that run together, and would fuse colours that the eye parts.
WIDEST_NEURON = 0.031
MOST_SPREAD = 0.1
PACKED_NODES = 300
COLOUR_EDGES = 8
# The affinity's squared width, in variances of the two supervoxels' colours.
WIDTH = 2.0
# A group's affinity to itself, without which a neuron of one supervoxel would be no cluster.
LOOP = 10.0
# A supervoxel whose colour costs more than this is a blend, and stays out of the cut.
BLENDED_COST = 10.0
# Under this share of a reliable size, not even a link saves an island.
SPECK = 0.25
SETTLING_ROUNDS = 3
MOST_STEPS = 30


class Problem(NamedTuple):
    """The spectral step's input. Its node i is the graph's node `rows[i]`."""

    rows: np.ndarray
    nodes: Nodes
    start: Start


class Learned(NamedTuple):
    """What a graph has taught about its colours and gaps."""

    spread: Spread
    fading: np.ndarray
    by_colour: bool
    links: np.ndarray

    @classmethod
    def of(cls, table: dict[str, np.ndarray]) -> "Learned":
        spread = Spread(*table["spread"].tolist())
        return cls(spread, table["fading"], bool(table["by_colour"]), table["links"])

    def table(self) -> dict[str, np.ndarray]:
        values = astuple(self.spread), self.fading, self.by_colour, self.links
        return dict(zip(self._fields, map(np.asarray, values), strict=True))

    def tissue(self, graph: Graph, how: Clustering) -> Tissue:
        linked = unfaded(graph, self.fading).linked(self.links)
        return Tissue(linked, self.spread, how.reliable_voxels, self.by_colour)


def learn(graph: Graph, how: Clustering) -> Learned:
    fading = fading_rates(graph, how.reliable_voxels) * how.correct_fading
    spread = learn_spread(unfaded(graph, fading), how.reliable_voxels)
    several = graph.light.shape[1] > 1
    by_colour = several and how.join_by_colour is not False
    # If supervoxels that touch are hardly alike, they are no stretches of one neurite. A few are
    # the arms of crossings; many are packed cells.
    packed = spread.hue > MOST_SPREAD and (graph.voxels >= how.reliable_voxels).sum() > PACKED_NODES
    links = gap_links(graph, how.gap_voxels, cautious=packed or not several)
    if spread.hue > MOST_SPREAD:
        spread = replace(spread, hue=USUAL_SPREAD)
    if packed:
        return Learned(spread, fading, bool(how.join_by_colour), links)
    anchors = Learned(spread, fading, by_colour, links).tissue(graph, how).anchors
    spread = refit_spread(anchors, group(anchors, spread, STRICT, by_colour), spread)
    return Learned(replace(spread, hue=min(spread.hue, WIDEST_NEURON)), fading, by_colour, links)


def propose(graph: Graph, how: Clustering, count: int | None) -> tuple[Learned, Tissue, np.ndarray]:
    """Learn the graph's colours, and label its reliable nodes with at most `count` neurons."""
    learned = learn(graph, how)
    tissue = learned.tissue(graph, how)
    labels = _grouped(tissue, how, count)
    found = count or len(np.unique(labels[labels > 0]))
    crowded = crowding(found, learned.spread, graph.light.shape[1]) > MOST_CROWDING
    if crowded and learned.by_colour and not how.join_by_colour:
        learned, tissue = learned._replace(by_colour=False), replace(tissue, by_colour=False)
        labels = _grouped(tissue, how, count)
    return learned, tissue, labels


def _grouped(tissue: Tissue, how: Clustering, count: int | None) -> np.ndarray:
    labels = np.zeros(len(tissue.graph), int)
    groups = group(tissue.anchors, tissue.spread, how.tolerance, tissue.by_colour)
    labels[tissue.reliable] = 1 + groups
    return prune(tissue, labels, how.least_neuron_voxels, count)


def rejoin(tissue: Tissue, labels: np.ndarray, how: Clustering) -> np.ndarray:
    """Undo a cut through one neuron, which a label too many leads to."""
    names, neurons = tissue.neurons(labels * tissue.reliable)
    lookup = np.zeros(count_of(labels) + 1, int)
    lookup[names] = 1 + group(neurons, tissue.spread, how.tolerance, tissue.by_colour)
    labels = join_continuous(tissue, lookup[labels])
    voxels = sums(labels, tissue.graph.voxels, len(lookup))
    return np.where(voxels[labels] >= how.least_neuron_voxels, labels, 0)


def pose(tissue: Tissue, labels: np.ndarray) -> Problem:
    """The affinity among the reliable nodes that are typical of their label."""
    centres = tissue.spread.features(tissue.colours(labels))
    cost = tissue.costs(np.arange(len(labels)), labels, centres)
    rows = np.flatnonzero(tissue.reliable & (labels > 0) & (cost < BLENDED_COST))
    labels, graph = labels[rows], tissue.graph.among(rows)
    # An edge to its group's most typical node keeps a clump of odd colour from being an island.
    hubs, typical = np.zeros(len(centres), int), best_rows(labels, -cost[rows])
    hubs[labels[typical]] = typical
    graph = graph.linked(np.column_stack([np.arange(len(rows)), hubs[labels]]))
    loops = LOOP * graph.voxels / sums(labels, graph.voxels, len(centres))[labels]
    nodes = affinity_nodes(graph, tissue.spread, tissue.by_colour, loops)
    return Problem(rows, nodes, Start(labels, graph.voxels, centres))


def affinity_nodes(graph: Graph, spread: Spread, by_colour: bool, loops: np.ndarray) -> Nodes:
    features, dimensions = spread.features(graph.colours), spread.dimensions(graph.light.shape[1])
    return Nodes(
        features=features,
        neighbour_features=features,
        variances=WIDTH * dimensions * spread.variances(graph),
        reliable=np.ones(len(graph), bool),
        spatial=graph.edges,
        loops=loops,
        colour_radius=np.inf,
        colour_edges=COLOUR_EDGES * by_colour,
    )


def settle(tissue: Tissue, labels: np.ndarray) -> np.ndarray:
    """Label the small nodes too, and let all follow their colour and their neighbours."""
    # An island too small to be reliable is a speck of noise or of tissue, whatever its colour.
    graph, least = tissue.graph, tissue.reliable_voxels
    free = _island_voxels(graph, graph.edges) >= least
    free &= _island_voxels(graph, graph.edges[graph.contact > 0]) >= SPECK * least
    # Each label keeps its largest node, so the count stays.
    largest = best_rows(labels, tissue.graph.voxels)
    free[largest[labels[largest] > 0]] = False
    for _ in range(SETTLING_ROUNDS):
        labels = tissue.assign(labels, free)
    for _ in range(MOST_STEPS):  # along chains of small nodes
        before, labels = labels, tissue.assign(labels, free & (labels == 0))
        if (labels == before).all():
            break
    return tissue.assign(labels, free & (labels == 0), insist=True)


def _island_voxels(graph: Graph, edges: np.ndarray) -> np.ndarray:
    islands = components_of(edges.T, len(graph))
    return sums(islands, graph.voxels, len(graph))[islands]


def confidence(tissue: Tissue, labels: np.ndarray) -> np.ndarray:
    """Each node's belief in its label, against other neurons and against none."""
    margin = tissue.margins(labels, np.flatnonzero(labels))[0]
    # Colour and neighbours are not independent witnesses, so their log odds are halved.
    return np.where(labels > 0, special.expit(margin / 2), 0)


def by_falling_size(labels: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """The same labelling with the ids 1, 2... from the largest label down."""
    sizes = sums(labels, voxels, max(count_of(labels), 1))
    sizes[0] = np.inf
    return np.argsort(np.argsort(-sizes, kind="stable"))[labels]
