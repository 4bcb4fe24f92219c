"""Second thoughts on a clustering: likely mistakes, splits, and labels spread from seeds."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bbseg.graph.affinity import affinity_rows, nearest
from bbseg.graph.assignment import Tissue
from bbseg.graph.clustering import affinity_nodes
from bbseg.graph.grouping import NEURON_COST, likest_pairs
from bbseg.graph.partitions import Here, RowMatrix, components_of
from bbseg.graph.spectral import eigenvectors
from bbseg.graph.tables import Graph
from bbseg.groups import count_of, sums

# Only so many of the largest neurons are tried for a split.
MOST_EXAMINED = 200
# Halves more alike in colour than this are split by shape alone.
MOST_SAMENESS = 0.85
# A seed spreads through a neuron if this share of it, or of the neuron, lies in the other.
LEAST_CLAIM = 0.15


def split(tissue: Tissue, rows: np.ndarray) -> np.ndarray:
    """A mask of the smaller side of the best normalized cut through two or more nodes."""
    graph = tissue.graph.among(rows)
    # The cut is made among the large nodes: a small one of odd colour is always cheaper to cut off.
    large = np.sort(np.argsort(-graph.voxels, kind="stable")[: max(tissue.reliable[rows].sum(), 2)])
    core = graph.among(large)
    halves, sameness = _colour_halves(tissue, core)
    by_colour = sameness < MOST_SAMENESS
    halves = halves if by_colour else _spatial_halves(core)
    nodes = affinity_nodes(core, tissue.spread, by_colour, np.zeros(len(core)))
    matrix = RowMatrix.symmetric(Here(), affinity_rows, nodes, len(core), 1)
    if count_of(matrix.components()) == 1:
        first, second = eigenvectors(matrix, halves.astype(int))[0].T
        degrees = np.sqrt(matrix @ np.ones(len(core)))
        # Of the two, take the one further from the trivial eigenvector.
        fiedler = min(first, second, key=lambda vector: abs(vector @ degrees)) / degrees
        halves = _best_threshold(fiedler, core.voxels)
    seeds = np.zeros(len(graph), int)
    seeds[large] = 1 + halves
    return smaller_side(spread_seeds(tissue, graph, seeds), graph.voxels)


def smaller_side(sides: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """The mask of side 1 or side 2, whichever has fewer voxels."""
    return np.asarray(sides == 1 + sums(sides, voxels, 3)[1:].argmin())


def spread_seeds(tissue: Tissue, graph: Graph, seeds: np.ndarray) -> np.ndarray:
    """Give each node of `graph` the seed that it reaches with the least change of colour."""
    rows, seeded = np.arange(len(graph)), np.flatnonzero(seeds)
    features = tissue.spread.features(graph.colours)
    pairs = graph.edges
    lengths = 1 + tissue.spread.costs(graph, pairs) ** 2
    paths = sparse.csr_array((lengths, tuple(pairs.T.astype(np.int32))), shape=(len(graph),) * 2)
    source = dijkstra(paths, False, seeded, return_predecessors=True, min_only=True)[2]
    reached, cut_off = rows[source >= 0], rows[source < 0]
    labels = seeds[source.clip(0)]
    # What no path reaches follows the likest node in colour, or without colours the nearest.
    space = features if graph.light.shape[1] > 1 else graph.centres
    labels[cut_off] = labels[nearest(space, cut_off, reached, 1)[:, 1]]
    return np.asarray(labels)


def constrain(tissue: Tissue, labels: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Relabel so that nodes with a seed have it as their label, and the rest follow."""
    names, seeds = np.unique(np.append(seeds, 0), return_inverse=True)
    seeds = seeds[:-1]
    result, voxels = np.where(labels > 0, labels + len(names), seeds), tissue.graph.voxels
    totals = sums(seeds, voxels, len(names))
    for label in np.unique(labels[(seeds > 0) & (labels > 0)]):
        rows = np.flatnonzero(labels == label)
        held = sums(seeds[rows], voxels[rows], len(names))
        # A tracing that runs through one mislabelled piece claims that, not the piece's neuron.
        claims = seeds[rows] * (held >= LEAST_CLAIM * np.minimum(totals, held.sum()))[seeds[rows]]
        if claims.any():
            result[rows] = spread_seeds(tissue, tissue.graph.among(rows), claims)
    result = np.where(seeds > 0, seeds, result)
    return np.append(names, names[-1] + 1 + np.arange(count_of(labels)))[result]


def likely_merges(tissue: Tissue, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) pairs of labels, and for each a score from 0 to 1 that they are one neuron."""
    names, graph = tissue.neurons(labels)
    if tissue.by_colour:
        graph = graph.linked(likest_pairs(graph, tissue.spread, 3))
    return names[graph.edges], _sameness(tissue.spread.costs(graph, graph.edges, whole=True))


def likely_splits(tissue: Tissue, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and for each a score from 0 to 1 that it holds two neurons."""
    names, graph = tissue.neurons(labels)
    names = names[np.argsort(-graph.voxels, kind="stable")[:MOST_EXAMINED]]
    scores = np.zeros(len(names))
    for k, name in enumerate(names):
        members = tissue.graph.among(np.flatnonzero((labels == name) & tissue.reliable))
        if len(members) > 1:
            halves, sameness = _colour_halves(tissue, members)
            # A sliver of another colour is a blend at a crossing more often than a neuron.
            share = np.average(halves, weights=members.voxels)
            scores[k] = (1 - sameness) * 4 * share * (1 - share)
    return names, scores


def split_until(tissue: Tissue, labels: np.ndarray, count: int) -> np.ndarray:
    """Split the likeliest labels until there are `count`, or none has two reliable nodes."""
    labels = labels.copy()
    while (missing := count - len(np.unique(labels[labels > 0]))) > 0:
        names, scores = likely_splits(tissue, labels)
        divisible = np.bincount(labels[tissue.reliable], minlength=count_of(labels))[names] > 1
        chosen = names[divisible][np.argsort(-scores[divisible].round(2), kind="stable")]
        if not len(chosen):
            break
        for name in chosen[: max(missing // 2, 1)]:
            rows = np.flatnonzero((labels == name) & tissue.reliable)
            labels[rows[split(tissue, rows)]] = count_of(labels)
    return labels


def _sameness(costs: np.ndarray) -> np.ndarray:
    return np.asarray(1 / (1 + (costs / NEURON_COST) ** 2))


def _colour_halves(tissue: Tissue, graph: Graph) -> tuple[np.ndarray, float]:
    """Two sides along the main axis of colour, and how alike they are."""
    halves = _along_main_axis(tissue.spread.features(graph.colours), graph.voxels)
    cost = tissue.spread.costs(graph.contracted(halves.astype(int)), np.array([[0, 1]]), whole=True)
    return halves, float(_sameness(cost)[0])


def _spatial_halves(graph: Graph) -> np.ndarray:
    """The largest connected piece and the rest, or if there is no rest, its two ends."""
    pieces = components_of(graph.edges.T, len(graph))
    if pieces.any():
        return np.asarray(pieces == sums(pieces, graph.voxels, len(graph)).argmax())
    return _along_main_axis(graph.centres, graph.voxels)


def _along_main_axis(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    axis = np.linalg.eigh(np.cov(points.T, aweights=weights, bias=True))[1][:, -1]
    return _best_threshold(points @ axis, weights)


def _best_threshold(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted 2-means on a line, solved exactly. Neither side is empty."""
    order = np.argsort(values, kind="stable")
    centred = weights * (values - np.average(values, weights=weights))
    below, total = np.cumsum(weights[order])[:-1], np.cumsum(centred[order])[:-1]
    upper = np.ones(len(values), bool)
    upper[order[: 1 + (total**2 / (below * (weights.sum() - below))).argmax()]] = False
    return upper
