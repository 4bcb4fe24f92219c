"""Growing supervoxels into fibres, within one part of the stack.

The likely links make a forest of centre lines. That gives each junction arms whose course is known,
so its links are weighed again, and the forest is drawn anew. At last only the sure links are kept.
"""

from typing import NamedTuple

import numpy as np

from bbseg.fibres.courses import Courses, arm_values
from bbseg.fibres.forest import FORK, Forest
from bbseg.fibres.gaps import Tips, continuations, lit_paths
from bbseg.fibres.junctions import link_evidence
from bbseg.fibres.network import Arcs, Judge
from bbseg.fibres.rods import Rods
from bbseg.fibres.statistics import Statistics
from bbseg.graph.edges import adjacency
from bbseg.graph.spectral.partitions import components_of
from bbseg.graph.tables import Graph
from bbseg.jit import compiled
from bbseg.kernels.columns import Columns, chosen, stacked
from bbseg.kernels.groups import sums
from bbseg.kernels.unions import find, numbered

ROUNDS = 3
# The odds from which a link is drawn as a centre line, and from which it is not weighed again.
LIKELY, SURE = 2.0, 6.5
# At last a link needs the first odds to join a speck, and the second to join two grown fibres.
LAST = 0.5, 6.0
# The voxels up to which a fibre is a speck, and from which it is grown.
SPECK, GROWN = 10.0, 300.0
# Under these odds a link is not weighed again, and is forgotten unless its ends touch.
HOPELESS = -3.0


class Fibres(NamedTuple):
    labels: np.ndarray  # (n,) each supervoxel's fibre, from 0
    links: Columns  # as they are stored


def follow(
    graph: Graph, table: Columns, stats: Statistics, judge: Judge, own: float = np.inf
) -> Fibres:
    """The fibres among the n supervoxels of a `graph`. `table` is from `describe`.

    All but the first `own` are only their surroundings, from which no gap is linked.
    """
    rods, soma = Rods(table), graph.soma > 0
    forest = Forest(graph.edges[:0], rods.centre, soma)
    links, _ = weigh_links(graph, rods, stats, judge, forest, np.zeros(0, bool), forest.joints, 0)
    for _ in range(1, ROUNDS):
        taken = _joined(graph, links, "onward", LIKELY, LIKELY)[1]
        forest = Forest(links["pairs"][taken], rods.centre, soma)
        # A doubt about a spine or a rim moves too little to be worth weighing.
        doubtful = (links["odds"][taken] < SURE) & (forest.depths.reshape(2, -1) > FORK).all(axis=0)
        hopeless = links["odds"] <= HOPELESS
        settled = links["pairs"][hopeless]
        found, sure = weigh_links(graph, rods, stats, judge, forest, doubtful, settled, own)
        kept = hopeless | (np.diff(sure[links["pairs"]])[:, 0] == 0)
        links = stacked([chosen(links, kept), found])
    return Fibres(_joined(graph, links, "odds", *LAST)[0], links)


def weigh_links(
    graph: Graph,
    rods: Rods,
    stats: Statistics,
    judge: Judge,
    forest: Forest,
    doubtful: np.ndarray,
    settled: np.ndarray,
    own: float,
) -> tuple[Columns, np.ndarray]:
    """The links between the trees that a forest has without its `doubtful` joints, and those trees.

    They are linked where they touch, and ahead of their tips among the first `own` supervoxels.
    The (k, 2) `settled` pairs are left out.
    """
    count, touching = len(graph), graph.edges[graph.contact > 0]
    labels = components_of(forest.joints[~doubtful].T, count)
    graph = graph.with_edges(np.diff(labels[graph.edges])[:, 0] != 0)
    contested = np.bincount(graph.edges.ravel(), minlength=count) > 0
    values = arm_values(rods, contested)
    tips = Tips.of(forest, values, rods, doubtful)
    tips = tips.among(tips.nodes < own * (stats.sizes.gap > 0))
    hidden = tips.among(contested[tips.nodes] & (tips.unbranched > FORK / 2))
    paths = lit_paths(hidden, adjacency(touching, count), rods, labels)
    ahead = [continuations(tips, paths, rods, labels, stats)] if len(tips.nodes) else []
    graph = graph.linked(np.vstack([*ahead, forest.joints[doubtful]]))
    graph = graph.with_edges(~np.isin(graph.edges @ [count, 1], settled @ [count, 1]))
    links = {"pairs": graph.edges, "contact": graph.contact, "neck": graph.neck}
    # Each link is seen as if the forest did not join its ends.
    courses = Courses(forest, values, graph.edges.T.ravel(), forest.towards(graph.edges))
    fibre_voxels = sums(labels, rods.voxels, count)[labels]
    arcs = link_evidence(links, rods, courses, paths, fibre_voxels, stats)
    odds, onward = judge("link", arcs, rods.table | {"fibre": labels}, graph.edges).T
    links = _stored(arcs, rods, graph.edges) | {"odds": odds, "onward": onward}
    links |= {"pairs": graph.edges, "contact": graph.contact.astype(np.float32)}
    return chosen(links, (odds > HOPELESS) | (graph.contact > 0)), labels


def _joined(
    graph: Graph, links: Columns, by: str, least: float, sure: float
) -> tuple[np.ndarray, np.ndarray]:
    """The trees that links give, taken in falling order `by` a column; and the rows taken."""
    order = np.flatnonzero(links["odds"] > least)
    order = order[np.argsort(-links[by][order], kind="stable")]
    amounts = graph.voxels.astype(float), graph.soma.astype(float)
    pairs, odds = links["pairs"][order].astype(np.int32), links["odds"][order].astype(float)
    labels, taken = _join(pairs, odds, *amounts, least, sure)
    return labels, order[taken]


def _stored(arcs: Arcs, rods: Rods, pairs: np.ndarray) -> Columns:
    """What later steps still need to know of each link's junction."""

    def sides(name: str) -> np.ndarray:
        return np.reshape(arcs.evidence[name], (2, -1))

    # A branch starts at a tip. At a crossing, both neurites pass on.
    tips = sides("towards_middle") * np.exp(-sides("onward") / 2)
    found = {
        "gap": 2 * np.sinh(sides("gap")[0]),
        "tip": tips.max(axis=0),
        "parallel": sides("straight_middle")[0],
        "local_hue": sides("near_hue")[0],
        "place": rods.centre[pairs].mean(axis=1),
    }
    return {name: column.astype(np.float32) for name, column in found.items()}


@compiled()
def _join(
    ends: np.ndarray,
    odds: np.ndarray,
    voxels: np.ndarray,
    soma: np.ndarray,
    least: float,
    sure: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Join fibres at these (m, 2) `ends` in turn. Gives their groups, and marks the links taken.

    A speck that has joined one fibre is as large as that, so it ties no two by doubtful links.
    """
    parent, taken = np.arange(len(voxels)).astype(np.int32), np.zeros(len(ends), np.bool_)
    for link in range(len(ends)):
        a, b = find(parent, ends[link, 0]), find(parent, ends[link, 1])
        grown = np.log(min(voxels[a], voxels[b]) / SPECK) / np.log(GROWN / SPECK)
        two_somata = min(soma[a], soma[b]) > 0 and soma[a] + soma[b] > 1.5
        if a != b and not two_somata and odds[link] > least + (sure - least) * min(grown, 1.0):
            parent[b], taken[link] = a, True
            voxels[a], soma[a] = voxels[a] + voxels[b], soma[a] + soma[b]
    return numbered(parent), taken
