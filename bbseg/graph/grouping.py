"""How many neurons there are, and a first guess at which supervoxels make up each."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from bbseg.graph.affinity import nearest
from bbseg.graph.agglomeration import agglomerate
from bbseg.graph.assignment import Tissue
from bbseg.graph.colour import HUE_SPREAD, Spread, unit
from bbseg.graph.tables import Graph
from bbseg.groups import best_rows, count_of, sums
from bbseg.mixing import mix_of_two

# Colour costs up to which groups are one neuron: first along links, then overall.
LINKED_COST = 1.5
NEURON_COST = 2.7
COLOUR_NEIGHBOURS = 5
# Hue wanders this much along a neuron, which touching supervoxels cannot show.
DRIFT = 0.012
# A group whose supervoxels prefer it by less than this log odds overlaps another.
LEAST_MARGIN = 3.0
# In touching voxel pairs per voxel: from here a group lies along larger ones, from here
# inside them, and from here on average the tissue is packed.
ALONGSIDE = 1.3
INSIDE = 3.0
PACKED = 0.7
# A group is a blend if two neighbours give its colour within this many spreads.
BLEND = 4.0
MOST_HOSTS = 8
DARKEST_BLEND = 0.8
# A group is a satellite of one that is this many times larger.
DWARFED = 10.0


def group(graph: Graph, spread: Spread, tolerance: float, by_colour: bool) -> np.ndarray:
    """Join nodes whose colours agree: along edges first, then, if `by_colour`, anywhere."""
    limits = [LINKED_COST * tolerance * share for share in (0.5, 1)]
    graph, groups = agglomerate(graph, lambda g: spread.costs(g, g.edges), limits)
    for share in (0.25, 0.5, 1, 1):
        if by_colour:
            rows, features = np.arange(len(graph)), spread.features(graph.colours)
            graph = graph.linked(nearest(features, rows, rows, COLOUR_NEIGHBOURS))
        limits = [NEURON_COST * tolerance * share]
        graph, step = agglomerate(graph, lambda g: spread.costs(g, g.edges, DRIFT), limits)
        groups = step[groups]
    return groups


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
        weak[_artefacts(tissue, labels)] = True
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
    rows = np.arange(len(graph))
    pairs = nearest(tissue.spread.features(graph.colours), rows, rows, COLOUR_NEIGHBOURS)
    pairs = pairs[graph.voxels[pairs[:, 0]] <= graph.voxels[pairs[:, 1]]]
    cost = np.full(len(graph), 1e6)
    np.minimum.at(cost, pairs[:, 0], 1 + tissue.spread.costs(graph, pairs, DRIFT))
    order = np.argsort(cost * np.sqrt(graph.voxels), kind="stable")
    return np.asarray(names[order[: max(excess // 2, 1)]])


def _artefacts(tissue: Tissue, labels: np.ndarray) -> np.ndarray:
    """The groups that are only where larger neurons overlap, or the fringe of one."""
    names, graph = tissue.neurons(labels)
    dyes, light = unit(graph.light), np.linalg.norm(graph.colours, axis=1)
    arcs = np.concatenate([graph.edges, graph.edges[:, ::-1]])
    contact = np.tile(graph.contact, 2)
    upward = np.flatnonzero((graph.voxels[arcs[:, 1]] > graph.voxels[arcs[:, 0]]) & (contact > 0))
    closeness = sums(arcs[upward, 0], contact[upward], len(graph)) / graph.voxels
    # Where all cells are packed tight, touching others is no sign of anything.
    closeness /= max(contact.sum() / graph.voxels.sum() / PACKED, 1)
    arcs = arcs[upward[np.lexsort((-contact[upward], arcs[upward, 0]))]]
    found = np.zeros(len(names), bool)
    nodes, firsts = np.unique(arcs[:, 0], return_index=True)
    for node, hosts in zip(nodes, np.split(arcs[:, 1], firsts[1:]), strict=False):
        if closeness[node] < ALONGSIDE:
            hosts = hosts[graph.voxels[hosts] > DWARFED * graph.voxels[node]]
        # Light adds up, so a blend is not much darker than both its parts.
        left = [
            mix_of_two(dyes[node], dyes[a], dyes[b])[2]
            for a, b in combinations_with_replacement(hosts[:MOST_HOSTS], 2)
            if a == b or light[node] > DARKEST_BLEND * min(light[a], light[b])
        ]
        blend = np.sqrt(min(left, default=np.inf)) < BLEND * tissue.spread.hue
        found[node] = blend or closeness[node] > INSIDE
    return np.asarray(names[found])
