"""From supervoxels to pieces within one part of the stack: links are weighed, then followed."""

from typing import NamedTuple

import numpy as np

from bbseg.graph.neurons.bundles import followed
from bbseg.graph.neurons.joining import (
    HOPELESS,
    Joined,
    Judge,
    Pass,
    batches,
    by_network,
    join,
    least_large,
)
from bbseg.graph.neurons.link_evidence import link_evidence, stretch_evidence
from bbseg.graph.neurons.links import Stretches, continuations, near_links, nearest_points
from bbseg.graph.neurons.piece_evidence import may_return
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.tables import Graph
from bbseg.kernels.groups import sums

FIRST = Pass("grow", (4.0, 2.5))
LATER = (Pass("join", (3.5, 2.0)), Pass("join", (1.5, 0.0), only_small=True))
# Fading is measured in pieces of this many reliable sizes.
FADING_SIZES = 4


class Grown(NamedTuple):
    """After a pass."""

    labels: np.ndarray  # each supervoxel's piece, from 0
    sureness: np.ndarray
    links: Links  # those that hold the pieces together, and those between them


def first_pass(tissue: Tissue, judge: Judge) -> Grown:
    links = _weigh_links(tissue, np.arange(len(tissue)), None, judge)
    start = Grown(np.arange(len(tissue)), np.full(len(tissue), np.inf, np.float32), links)
    labels, sureness, _ = _follow(tissue, start, FIRST, judge)
    return Grown(labels, sureness, links)


def long_pieces(tissue: Tissue, labels: np.ndarray) -> Graph:
    """Those in which fading can be measured."""
    pieces = tissue.graph.contracted(labels)
    return Graph.of_nodes(pieces.nodes(pieces.voxels >= FADING_SIZES * tissue.how.reliable_voxels))


def later_passes(tissue: Tissue, grown: Grown, judge: Judge) -> tuple[Grown, np.ndarray]:
    """Also marks the supervoxels of the pieces that go on. The rest are specks."""
    labels, sureness, known = grown
    for step in LATER:
        known = known.chosen((known.odds > HOPELESS / 2) | (known.contact > 0))
        links = _weigh_links(tissue, labels, known.pairs, judge)
        known = Links(*map(np.concatenate, zip(known.within(labels), links, strict=True)))
        labels, sureness, pieces = _follow(tissue, Grown(labels, sureness, links), step, judge)
    going = (pieces.voxels >= least_large(tissue.setting)) | may_return(pieces, tissue.setting)
    return Grown(labels, sureness, _hopeful(known)), going[labels]


def plain_links(tissue: Tissue) -> Links:
    """The first pass's links, for labels that were made in another way."""
    return _weigh_links(tissue, np.arange(len(tissue)), None, by_network)


def _hopeful(links: Links) -> Links:
    return links.chosen((links.odds > HOPELESS) | (links.contact > 0))


def _follow(tissue: Tissue, grown: Grown, step: Pass, judge: Judge) -> Joined:
    pieces = Pieces.of(tissue, _hopeful(grown.links)).joined(grown.labels)
    return join(tissue.setting, Joined(grown.labels, grown.sureness, pieces), step, judge)


def _weigh_links(
    tissue: Tissue, labels: np.ndarray, known: np.ndarray | None, judge: Judge
) -> Links:
    """The links between different pieces. `known` are earlier links, if there are pieces yet."""
    graph, sizes = tissue.graph, sums(labels, tissue.graph.voxels, len(tissue))[labels]
    if known is None:
        graph = graph.linked(near_links(tissue))
    else:
        stretches = Stretches.of(tissue, labels, known)
        lit = followed(tissue, labels, sizes, stretches)
        graph = graph.linked(np.concatenate([known, lit, continuations(tissue, labels, stretches)]))
    graph = graph.with_edges(labels[graph.edges[:, 0]] != labels[graph.edges[:, 1]])
    swapped = sizes[graph.edges[:, 0]] > sizes[graph.edges[:, 1]]
    pairs = np.where(swapped[:, None], graph.edges[:, ::-1], graph.edges)
    odds, gaps = np.empty((2, len(pairs)), np.float32)
    if known is not None:
        was_lit = np.isin(graph.edges @ [len(graph), 1], np.sort(lit, axis=1) @ [len(graph), 1])
    for rows in batches(np.arange(len(pairs))):
        nearest = nearest_points(tissue.shapes, *pairs[rows].T)
        evidence = link_evidence(
            tissue, pairs[rows], nearest, graph.contact[rows], graph.neck[rows]
        )
        if known is not None:
            evidence |= stretch_evidence(tissue, pairs[rows], stretches, sizes, was_lit[rows])
        name = "touch" if known is None else "meet"
        odds[rows], gaps[rows] = judge(name, evidence, labels[pairs[rows]], labels), nearest[1]
    smaller = graph.voxels[pairs].min(axis=1)
    return Links(pairs, odds, graph.contact.astype(np.float32), gaps, smaller.astype(np.float32))
