"""Joining pieces, surest first."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bbseg.graph.neurons.network import Evidence, trained
from bbseg.graph.neurons.piece_evidence import (
    colour_odds,
    join_evidence,
    likest_pairs,
    ordered_pairs,
)
from bbseg.graph.neurons.pieces import Pieces
from bbseg.graph.neurons.priors import prior
from bbseg.graph.neurons.setting import Setting
from bbseg.kernels.groups import best_rows, sums

# So many cases' evidence fits the processor's cache.
BATCH = 8192
# A piece that has grown by this factor has all its pairs weighed again.
GROWN = 1.15
# So have, at each new limit, all pairs that were within these log odds of it.
NEARLY = 1.5
# A piece this many times smaller than its choice need not be chosen in return.
DWARFED = 3.0
# Pairs whose best link has lower log odds are not worth weighing, unless their colours match.
HOPELESS = -5.0


class Pass(NamedTuple):
    """One sweep, in which pieces join down to each limit in turn."""

    network: str
    limits: tuple[float, ...]  # falling log odds
    rounds: int = 3  # the most for each limit
    by_colour: bool = False  # whether pieces with no link are tried too
    only_small: bool = False  # whether pieces that might be neurons stay apart


# The last limit is a little under even odds, since the spectral step can still undo a join.
WHOLE = Pass("unite", (3.0, 2.0, 1.0, 0.3, -0.25), rounds=7, by_colour=True)
REGIONAL = Pass("unite", WHOLE.limits[:3], WHOLE.rounds)


class Joined(NamedTuple):
    labels: np.ndarray  # each node's piece, from 0, or -1 if it takes no part
    sureness: np.ndarray  # for each, the least log odds of a join that led it there
    pieces: Pieces  # whose links have the log odds of joining as "weighed", unless "stale"


# The log odds from a network's name, its evidence, and the pairs of pieces that it is about.
Judge = Callable[[str, Evidence, np.ndarray, np.ndarray], np.ndarray]


def by_network(name: str, evidence: Evidence, *_about: np.ndarray) -> np.ndarray:
    return np.asarray(trained(name)(evidence) + prior(name, evidence))


def batches(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[first : first + BATCH] for first in range(0, len(rows), BATCH))


def least_large(setting: Setting) -> int:
    """Pieces of so many voxels are joined and judged with the whole stack in view."""
    return min(setting.how.least_neuron_voxels, 2 * setting.how.reliable_voxels)


def weighed(
    setting: Setting, pieces: Pieces, labels: np.ndarray, step: Pass, judge: Judge
) -> Pieces:
    """With log odds for every pair that is stale, and for new pairs of like colour."""
    if step.by_colour:
        pieces = pieces.offered(likest_pairs(pieces, setting))
    links, pairs = pieces.links, ordered_pairs(pieces)
    stale, smaller = links["stale"] != 0, pieces.voxels[pairs[:, 0]]
    hopeful = links["odds"] > HOPELESS
    if step.by_colour:
        hopeful |= smaller >= setting.how.reliable_voxels / 2
    if step.only_small:
        hopeful &= smaller < least_large(setting)
    links["weighed"][stale], links["stale"][:] = -np.inf, 0
    if (wanted := stale & hopeful).any():
        evidence_of = join_evidence(pieces, setting)
        for rows in batches(np.flatnonzero(wanted)):
            evidence = evidence_of(rows)
            odds = judge(step.network, evidence, pairs[rows], labels)
            if setting.how.join_by_colour and step.by_colour:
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
    return Joined(np.append(groups, -1)[joined.labels], least, pieces.joined(groups))


def join(setting: Setting, joined: Joined, step: Pass, judge: Judge) -> Joined:
    joined.pieces.links["stale"][:] = 1
    for limit in step.limits:
        links = joined.pieces.links
        links["stale"][links["weighed"] > limit - NEARLY] = 1
        for _ in range(step.rounds):
            pieces = weighed(setting, joined.pieces, joined.labels, step, judge)
            joined = joined._replace(pieces=pieces)
            if not len(rows := np.flatnonzero(pieces.links["weighed"] > limit)):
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
