"""How many neurons there are, and a first guess at which supervoxels make up each."""

from dataclasses import replace

import numpy as np
from scipy import special

from bbseg.graph.affinity import nearest
from bbseg.graph.agglomeration import agglomerate
from bbseg.graph.artefacts import artefacts
from bbseg.graph.assignment import Tissue
from bbseg.graph.colour import DRIFT, HUE_SPREAD, Spread
from bbseg.graph.tables import Graph, distinct_edges
from bbseg.groups import best_rows, count_of, sums

# Colour costs up to which groups are one neuron: first along links, then overall.
LINKED_COST = 1.5
NEURON_COST = 2.7
COLOUR_NEIGHBOURS = 5
# A group whose supervoxels prefer it by less than this log odds overlaps another.
LEAST_MARGIN = 2.5
# Groups of this many nodes are one neuron up to a higher cost, if where they meet this share of
# the steps in colour are small.
LARGE_NODES = 25
WANDERED = 6.0
SMOOTH_SHARE = 0.5
SMOOTH_COST = 1.2


def likest_pairs(graph: Graph, spread: Spread, most: int) -> np.ndarray:
    """(m, 2) pairs of each node and up to `most` others that are nearest to it in colour."""
    rows = np.arange(len(graph))
    return nearest(spread.features(graph.colours), rows, rows, most)


def group(graph: Graph, spread: Spread, tolerance: float, by_colour: bool) -> np.ndarray:
    """Join nodes whose colours agree: along edges first, then, if `by_colour`, anywhere."""
    limits = [LINKED_COST * tolerance * share for share in (0.5, 1)]
    graph, groups = agglomerate(graph, lambda g: spread.costs(g, g.edges), limits)
    for share in (0.25, 0.5, 1, 1):
        if by_colour:
            graph = graph.linked(likest_pairs(graph, spread, COLOUR_NEIGHBOURS))
        limits = [NEURON_COST * tolerance * share]
        graph, step = agglomerate(graph, lambda g: spread.costs(g, g.edges, whole=True), limits)
        groups = step[groups]
    return groups


def join_continuous(tissue: Tissue, labels: np.ndarray) -> np.ndarray:
    """Join large labels that differ a little overall, but not where they meet: hue has wandered."""
    anchors, own, size = tissue.anchors, labels[tissue.reliable], count_of(labels) + 1
    large = np.bincount(own, minlength=size) >= LARGE_NODES
    ends = np.where(large[own] & (own > 0), own, -1)[anchors.edges]
    weights, costs = np.sqrt(anchors.contact + 1), tissue.spread.costs(anchors, anchors.edges)
    pairs, weight = distinct_edges(ends, weights, size)
    smooth = distinct_edges(ends, weights * (costs < SMOOTH_COST), size)[1] > SMOOTH_SHARE * weight
    names, neurons = tissue.neurons(labels * tissue.reliable)
    apart = replace(neurons, edges=pairs[:0], contact=weight[:0])
    candidates = apart.linked(np.searchsorted(names, pairs[smooth]))
    groups = agglomerate(candidates, lambda g: tissue.spread.costs(g, g.edges, True), [WANDERED])[1]
    lookup = np.zeros(size, int)
    lookup[names] = 1 + groups
    return np.asarray(lookup[labels])


def crowding(count: int, spread: Spread, channels: int) -> float:
    """How many of `count` neurons of random colours pass for any one of them."""
    hues = channels - 1
    radius = np.sqrt(NEURON_COST * hues / 2 * (spread.hue**2 + DRIFT**2))
    # The chance that two normally spread hues lie within that radius of each other.
    chance = special.chdtr(hues, radius**2 / (2 * HUE_SPREAD**2)) if hues else 1.0
    return float((count - 1) * chance * min(4 * spread.brightness, 1))


def prune(tissue: Tissue, labels: np.ndarray, least_voxels: int, count: int | None) -> np.ndarray:
    """Dissolve the groups that are no neurons, or all but `count`. Their nodes join the rest."""
    reliable, size = np.flatnonzero(tissue.reliable), count_of(labels)
    voxels, unclear = tissue.graph.voxels * tissue.reliable, np.ones(size, bool)
    while (excess := len(np.unique(labels[labels > 0])) - (count or 0)) > 0:
        margin, rival = tissue.margins(labels, reliable)
        mass = sums(labels, voxels * (labels > 0), size)
        # A group that has held its own stays, or those that absorb the weak would fall in turn.
        unclear &= (sums(labels, margin * voxels, size) < LEAST_MARGIN * mass) & (mass < mass.max())
        # Of two groups that overlap, only the smaller goes.
        doubters = best_rows(labels[reliable], (voxels * special.expit(-margin))[reliable])
        heir = np.zeros(size, int)
        heir[labels[reliable[doubters]]] = rival[reliable[doubters]]
        weak = unclear & ~(unclear[heir] & (mass[heir] < mass))
        weak |= (mass > 0) & (mass < least_voxels)
        weak[artefacts(tissue, labels)] = True
        doomed = np.flatnonzero(weak)[np.argsort(mass[weak], kind="stable")][:excess]
        if forced := not len(doomed):
            if count is None:
                break
            doomed = _most_dispensable(tissue, labels, excess)
        freed = np.isin(labels, doomed)
        labels = tissue.assign(np.where(freed, 0, labels), freed, insist=forced)
    return labels


def _most_dispensable(tissue: Tissue, labels: np.ndarray, excess: int) -> np.ndarray:
    """Up to half the `excess` of labels: small ones with a larger one of like colour."""
    names, graph = tissue.neurons(labels)
    pairs = likest_pairs(graph, tissue.spread, COLOUR_NEIGHBOURS)
    pairs = pairs[graph.voxels[pairs[:, 0]] <= graph.voxels[pairs[:, 1]]]
    cost = np.full(len(graph), 1e6)
    np.minimum.at(cost, pairs[:, 0], 1 + tissue.spread.costs(graph, pairs, whole=True))
    order = np.argsort(cost * np.sqrt(graph.voxels), kind="stable")
    return np.asarray(names[order[: max(excess // 2, 1)]])
