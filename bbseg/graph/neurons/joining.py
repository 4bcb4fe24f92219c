"""Joining supervoxels into pieces and pieces into neurons, surest first."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbseg.graph.neurons.bundles import followed
from bbseg.graph.neurons.link_evidence import link_evidence, stretch_evidence
from bbseg.graph.neurons.links import Stretches, continuations, near_links, nearest_points
from bbseg.graph.neurons.network import Evidence, trained
from bbseg.graph.neurons.piece_evidence import (
    colour_odds,
    join_evidence,
    likest_pairs,
    ordered_pairs,
)
from bbseg.graph.neurons.pieces import Links, Pieces
from bbseg.graph.neurons.tissue import Tissue
from bbseg.kernels.groups import best_rows, sums

BATCH = 100_000
MOST_ROUNDS = 7
# A piece that has grown by this factor has all its pairs weighed again.
GROWN = 1.15
# A piece this many times smaller than its choice need not be chosen in return.
DWARFED = 3.0
# Pairs whose best link has lower log odds are not worth weighing, unless their colours match.
HOPELESS = -5.0


class Pass(NamedTuple):
    """One sweep over the stack: links are weighed, then pieces joined down to each limit."""

    links: str  # the networks' names
    joins: str
    limits: tuple[float, ...]  # falling log odds


FIRST = Pass("touch", "grow", (4.0, 2.5))
LATER = (Pass("meet", "join", (3.0, 1.5)), Pass("meet", "join", (2.0, 1.0, 0.0)))


class Joined(NamedTuple):
    labels: np.ndarray  # each supervoxel's piece, from 0
    sureness: np.ndarray  # for each, the least log odds of a join that led it there
    pieces: Pieces  # whose links have the log odds of joining as "weighed"


# The log odds from a network's name, its evidence, and the pairs of pieces that it is about.
Judge = Callable[[str, Evidence, np.ndarray, np.ndarray], np.ndarray]


def by_network(
    name: str, evidence: Evidence, _pairs: np.ndarray, _labels: np.ndarray
) -> np.ndarray:
    return trained(name)(evidence)


def weigh_links(
    tissue: Tissue, labels: np.ndarray, known: np.ndarray | None, name: str, judge: Judge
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
    odds = np.empty(len(pairs), np.float32)
    if known is not None:
        was_lit = np.isin(graph.edges @ [len(graph), 1], np.sort(lit, axis=1) @ [len(graph), 1])
    for first in range(0, len(pairs), BATCH):
        rows = slice(first, first + BATCH)
        evidence = link_evidence(tissue, pairs[rows], graph.contact[rows], graph.neck[rows])
        if known is not None:
            evidence |= stretch_evidence(tissue, pairs[rows], stretches, sizes, was_lit[rows])
        odds[rows] = judge(name, evidence, labels[pairs[rows]], labels)
    return Links(pairs, odds, graph.contact, nearest_points(tissue.shapes, *pairs.T)[1])


def weighed(tissue: Tissue, pieces: Pieces, labels: np.ndarray, step: Pass, judge: Judge) -> Pieces:
    """With log odds for every pair that is stale, and for new pairs of like colour."""
    if step is not FIRST:
        pieces = pieces.offered(likest_pairs(pieces, tissue))
    links, smaller = pieces.links, pieces.voxels[pieces.pairs].min(axis=1)
    stale = links["stale"] != 0
    hopeful = (links["odds"] > HOPELESS) | (
        (smaller >= tissue.how.reliable_voxels / 2) & (step is not FIRST)
    )
    rows = np.flatnonzero(stale & hopeful)
    links["weighed"][stale], links["stale"][:] = -np.inf, 0
    evidence = join_evidence(pieces, tissue, rows)
    odds = judge(step.joins, evidence, ordered_pairs(pieces)[rows], labels)
    if tissue.how.join_by_colour and step is not FIRST:
        odds = np.maximum(odds, colour_odds(evidence))
    links["weighed"][rows] = odds
    return pieces


def merged(joined: Joined, rows: np.ndarray) -> Joined:
    """After one round of joins among these pairs. Pairs whose evidence has changed are stale."""
    pieces = joined.pieces
    pairs, odds = ordered_pairs(pieces)[rows], pieces.links["weighed"][rows]
    target, sureness = choices(pairs, odds, pieces.voxels)
    grown = sums(target, pieces.voxels, len(target)) > GROWN * pieces.voxels
    pieces.links["stale"][:] = (grown | np.isfinite(sureness))[pieces.pairs].any(axis=1)
    groups = np.cumsum(target == np.arange(len(target)))[target] - 1
    least = np.minimum(joined.sureness, sureness[joined.labels])
    return Joined(groups[joined.labels], least, pieces.joined(groups))


def join(
    tissue: Tissue, labels: np.ndarray, sureness: np.ndarray, links: Links, step: Pass, judge: Judge
) -> Joined:
    """One pass, from the pieces of `labels`."""
    links = links.chosen((links.odds > HOPELESS) | (links.contact > 0))
    joined = Joined(labels, sureness, Pieces.of(tissue, links).joined(labels))
    for limit in step.limits:
        joined.pieces.links["stale"][:] = 1
        for rounds_left in range(MOST_ROUNDS, -1, -1):
            joined = joined._replace(
                pieces=weighed(tissue, joined.pieces, joined.labels, step, judge)
            )
            rows = np.flatnonzero(joined.pieces.links["weighed"] > limit)
            if not (len(rows) and rounds_left):
                break
            joined = merged(joined, rows)
    return joined


def choices(
    pairs: np.ndarray, odds: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the one that it ends in, and the log odds of its join or infinity.

    Each chooses the best of its `pairs`, in which the smaller comes first. Pieces of like size
    join only if neither has a better offer, so that they are weighed anew before the next.
    """
    best = best_rows(pairs[:, 0], odds)
    (small, large), odds = pairs[best].T, odds[best]
    dwarfed, offers = DWARFED * sizes[small] <= sizes[large], np.full(len(sizes), -np.inf)
    np.maximum.at(offers, large[~dwarfed], odds[~dwarfed])
    goes = (odds >= offers[small]) & (dwarfed | (odds >= offers[large]))
    target, sureness = np.arange(len(sizes)), np.full(len(sizes), np.inf, np.float32)
    target[small[goes]], sureness[small[goes]] = large[goes], odds[goes]
    while (target[target] != target).any():
        target, sureness = target[target], np.minimum(sureness, sureness[target])
    return target, sureness


class State(NamedTuple):
    """After a pass."""

    labels: np.ndarray
    sureness: np.ndarray
    seam: np.ndarray  # for each supervoxel, the log odds of a seam that sets it off from its piece
    links: Links  # those that hold the pieces together, and those between them

    @classmethod
    def unjoined(cls, count: int, links: Links) -> "State":
        certain = np.full(count, np.inf, np.float32)
        return cls(np.arange(count), certain, certain, links)


def first_pass(tissue: Tissue, judge: Judge) -> State:
    links = weigh_links(tissue, np.arange(len(tissue)), None, FIRST.links, judge)
    state = State.unjoined(len(tissue), links)
    labels, sureness, _ = join(tissue, state.labels, state.sureness, links, FIRST, judge)
    return state._replace(labels=labels, sureness=sureness)


def later_passes(tissue: Tissue, state: State, judge: Judge) -> State:
    labels, sureness, seam, known = state
    for step in LATER:
        known = known.chosen((known.odds > HOPELESS / 2) | (known.contact > 0))
        links = weigh_links(tissue, labels, known.pairs, step.links, judge)
        inner = known.chosen(labels[known.pairs[:, 0]] == labels[known.pairs[:, 1]])
        known = Links(*map(np.concatenate, zip(inner, links, strict=True)))
        labels, sureness, _ = join(tissue, labels, sureness, links, step, judge)
    return State(labels, sureness, seam, known)


def plain_links(tissue: Tissue) -> Links:
    """The first pass's links, for labels that were made in another way."""
    return weigh_links(tissue, np.arange(len(tissue)), None, FIRST.links, by_network)
