"""From the supervoxel graph to neurons: what comes before the spectral step, and after it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.config import Clustering
from bbseg.graph.affinity import Nodes
from bbseg.graph.assignment import Tissue
from bbseg.graph.colour import Spread, learn_spread, refit_spread
from bbseg.graph.grouping import crowding, group, prune
from bbseg.graph.links import gap_links
from bbseg.graph.partitions import components_of
from bbseg.graph.spectral import Start
from bbseg.graph.tables import Graph
from bbseg.groups import best_rows, count_of, sums

# The groups on which the spread is measured are a little too strict, so that they are pure.
STRICT = 0.8
MOST_CROWDING = 1.0
COLOUR_EDGES = 8
# The affinity's squared width, in variances of the two supervoxels' colours.
WIDTH = 2.0
# A group's affinity to itself, without which a neuron of one supervoxel would be no cluster.
LOOP = 10.0
# A supervoxel whose colour costs more than this is a blend, and stays out of the cut.
BLENDED_COST = 10.0
# Smaller islands are specks of noise, whose colour says nothing.
LEAST_ISLAND_VOXELS = 10


class Problem(NamedTuple):
    """The spectral step's input. Its node i is the graph's node `rows[i]`."""

    rows: np.ndarray
    nodes: Nodes
    start: Start


def tissue_of(graph: Graph, how: Clustering, spread: Spread, by_colour: bool) -> Tissue:
    linked = graph.linked(gap_links(graph, how.gap_voxels))
    return Tissue(linked, spread, graph.voxels >= how.reliable_voxels, by_colour)


def propose(graph: Graph, how: Clustering, count: int | None) -> tuple[Tissue, np.ndarray]:
    """Learn the graph's colours, and label its reliable nodes with at most `count` neurons."""
    channels = graph.light.shape[1]
    by_colour = channels > 1 and how.join_by_colour is not False
    tissue = tissue_of(graph, how, learn_spread(graph, how.reliable_voxels), by_colour)
    anchors = tissue.graph.among(np.flatnonzero(tissue.reliable))
    spread = refit_spread(anchors, group(anchors, tissue.spread, STRICT, by_colour), tissue.spread)

    def labelled(tissue: Tissue) -> np.ndarray:
        labels = np.zeros(len(graph), int)
        labels[tissue.reliable] = 1 + group(anchors, spread, how.tolerance, tissue.by_colour)
        return prune(tissue, labels, how.least_neuron_voxels, count)

    tissue = replace(tissue, spread=spread)
    labels = labelled(tissue)
    found = count or len(np.unique(labels[labels > 0]))
    if by_colour and not how.join_by_colour and crowding(found, spread, channels) > MOST_CROWDING:
        tissue = replace(tissue, by_colour=False)
        labels = labelled(tissue)
    return tissue, labels


def pose(tissue: Tissue, labels: np.ndarray) -> Problem:
    """The affinity among the reliable nodes that are typical of their label."""
    centres = tissue.spread.features(tissue.colours(labels))
    cost = tissue.costs(np.arange(len(labels)), centres[labels])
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
        variances=WIDTH * dimensions * spread.variances(graph.voxels),
        reliable=np.ones(len(graph), bool),
        spatial=graph.edges,
        loops=loops,
        colour_radius=np.inf,
        colour_edges=COLOUR_EDGES * by_colour,
    )


def settle(tissue: Tissue, labels: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Label the small nodes too, and let all but the `fixed` follow colour and neighbours."""
    islands = components_of(tissue.graph.edges.T, len(labels))
    large = sums(islands, tissue.graph.voxels, count_of(islands))[islands] >= LEAST_ISLAND_VOXELS
    # Each label keeps its largest node, so the count stays.
    fixed, largest = fixed.copy(), best_rows(labels, tissue.graph.voxels)
    fixed[largest[labels[largest] > 0]] = True
    return tissue.assign(labels, large & ~fixed)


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
