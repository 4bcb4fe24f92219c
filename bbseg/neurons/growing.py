"""From supervoxels to pieces within one part of the stack: links are weighed, then followed.

This is done twice, since a longer stretch gives a better direction and colour.
"""

from typing import NamedTuple

import numpy as np

from bbseg.graph.tables import Graph
from bbseg.kernels.columns import Columns, chosen, stacked
from bbseg.kernels.groups import sums
from bbseg.neurons.bundles import followed
from bbseg.neurons.joining import PAIRS_AT_ONCE, join
from bbseg.neurons.link_evidence import link_evidence
from bbseg.neurons.links import Stretches, continuations
from bbseg.neurons.network import Judge
from bbseg.neurons.pieces import Pieces, link_sums
from bbseg.neurons.statistics import Statistics

# For each pass, the odds down to which pieces join, and the further odds that large ones need.
PASSES = ((2.2, 0.8), (0.6, 2.0))
# In the first pass no direction is known, and only this share of the longest gap is linked.
FIRST_REACH = 0.18
# Links over gaps are forgotten if their odds are lower.
FORGOTTEN = -5.0


class Grown(NamedTuple):
    labels: np.ndarray  # (n,) each supervoxel's piece, from 0
    sureness: np.ndarray  # (n,) the least odds of a join that led it there
    links: Columns  # as they are stored: their `pairs`, and what `link_sums` takes


def grow(
    graph: Graph, table: Columns, stats: Statistics, judge: Judge, own: float = np.inf
) -> Grown:
    """Join the n supervoxels of a `graph` as far as that is safe. `table` is from `describe`.

    All but the first `own` are only their surroundings, among which no gap is linked.
    """
    labels, sureness = np.arange(len(graph)), np.full(len(graph), np.inf, np.float32)
    links = None
    for limit, caution in PASSES:
        links = weigh_links(graph, table, stats, judge, labels, links, own)
        pieces = Pieces(table, links["pairs"], link_sums(links)).joined(labels)
        groups, least, _ = join(pieces, stats, judge, (limit,), caution)
        labels, sureness = groups[labels], np.minimum(sureness, least[labels])
    assert links is not None
    return Grown(labels, sureness, links)


def weigh_links(
    graph: Graph,
    table: Columns,
    stats: Statistics,
    judge: Judge,
    labels: np.ndarray,
    known: Columns | None,
    own: float = np.inf,
) -> Columns:
    """A table of links, as in `Grown`, given the (n,) `labels` of the supervoxels' pieces.

    The `known` links within a piece are kept, and those between pieces are found and weighed anew.
    """
    sizes, none = sums(labels, graph.voxels, len(graph))[labels], np.empty((0, 2), np.int32)
    single = Pieces(table, known["pairs"] if known else none, {})
    stretches, lit, earlier = Stretches.of(single, labels), none, none
    if known:
        lit = followed(
            graph.edges,
            single.rods,
            stretches,
            np.where(sizes >= stats.sizes.reliable_voxels, labels, -1),
            stats.sizes.gap,
        )
        earlier = known["pairs"][known["odds"] > FORGOTTEN / 2]
    ahead = continuations(
        single, labels, stretches, stats, stats.sizes.gap * (1 if known else FIRST_REACH)
    )
    gaps = np.vstack([earlier, lit, ahead])
    graph = graph.linked(gaps[gaps.min(axis=1) < own])
    graph = graph.with_edges(labels[graph.edges[:, 0]] != labels[graph.edges[:, 1]])
    offered = {"pairs": graph.edges, "contact": graph.contact, "neck": graph.neck}
    offered["followed"] = np.isin(graph.edges @ [len(graph), 1], np.sort(lit) @ [len(graph), 1])
    found = []
    for first in range(0, max(len(graph.edges), 1), PAIRS_AT_ONCE):
        some = chosen(offered, slice(first, first + PAIRS_AT_ONCE))
        evidence, links = link_evidence(single, stretches, sizes, some, stats)
        links |= {
            "pairs": some["pairs"],
            "odds": judge("link", evidence, stretches.table, some["pairs"])[:, 0],
        }
        found.append(chosen(links, (links["odds"] > FORGOTTEN) | (links["contact"] > 0)))
    within = [chosen(known, np.diff(labels[known["pairs"]])[:, 0] == 0)] if known else []
    return stacked([*found, *within])
