"""Joining pieces, surest first. One loop serves within a part of the stack and across parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbseg.graph.colour.nearest import nearest
from bbseg.kernels.groups import best_rows, greatest_of_others, renumbered
from bbseg.neurons.network import Judge
from bbseg.neurons.piece_evidence import colour_odds, join_evidence
from bbseg.neurons.pieces import Pieces
from bbseg.neurons.statistics import VIEW, Statistics

MOST_ROUNDS = 8
# After a round, a pair is weighed again if a piece has grown by this factor, and if it came within
# these odds of the limit.
GROWN, NEARLY = 1.15, 2.5
# A piece this many times smaller than its choice need not be chosen in return.
DWARFED = 3.0
# At the next limit, all pairs are weighed again but those that lie this far under it.
HOPELESS = 4.5
# Within a part, a join's odds seldom exceed those of its best link by the first of these, and a
# link seldom wins over one that is better by the second.
BEYOND_LINKS, RUNNER_UP = 3.0, 1.5
# A piece is offered so many of like colour, of each size from about its own up, in these steps.
LIKEST, SIZE_STEP = 3, 8
# When joins are forced, a piece goes sooner by these odds for each factor e that it is smaller.
SMALL_FIRST = 1.5
PAIRS_AT_ONCE = 50_000


class Joined(NamedTuple):
    groups: np.ndarray  # (n,) for each earlier piece, its row in `pieces`
    sureness: np.ndarray  # (n,) the least odds of a join that led it there
    pieces: Pieces


def join(
    pieces: Pieces,
    stats: Statistics,
    judge: Judge,
    limits: tuple[float, ...],
    caution: float | None = None,
) -> Joined:
    """Join n pieces until no pair's odds exceed the first of the falling `limits`, then the next.

    Within a part, the rest of a large piece may be out of sight. So there, give the `caution`: the
    further odds that such a piece needs. Only without it are pieces paired for their colour.
    Two that both go on beyond those given (`most_beyond`) are left to a task that sees them whole.
    """
    groups, sureness = np.arange(len(pieces)), np.full(len(pieces), np.inf, np.float32)
    for limit in limits if len(pieces) else ():
        pieces = with_likest(pieces, stats) if caution is None else pieces
        odds = pieces.links.pop("most_join", np.full(len(pieces.pairs), -np.inf))
        if caution is None:
            stale = np.isinf(odds) | (odds > limit - HOPELESS)
        else:
            stale = _promising(pieces, limit)
        for _ in range(MOST_ROUNDS):
            odds = np.where(stale, weighed(pieces, stats, judge, stale), odds)
            ends, beyond = pieces.pairs.T.copy(), pieces.table["most_beyond"] > 0
            large = pieces.voxels[ends].min(axis=0) / stats.sizes.reliable_voxels
            over = odds - limit - (caution or 0) * (large - 1).clip(0, 2) / 2
            over[beyond[ends].all(axis=0)] = -np.inf
            if not (over > 0).any():
                break
            step, least = choices(pieces.pairs[over > 0], odds[over > 0], _sizes(pieces))
            groups, sureness = step[groups], np.minimum(sureness, least[groups])
            grown = np.bincount(step, pieces.voxels)[step] > GROWN * pieces.voxels
            stale = grown[ends].any(axis=0) & (over > -NEARLY)
            pieces = replace(pieces, links=pieces.links | {"most_join": odds, "stale": stale})
            pieces = pieces.joined(step)
            odds, stale = pieces.links.pop("most_join"), pieces.links.pop("stale") > 0
        if limit > limits[-1]:
            pieces = replace(pieces, links=pieces.links | {"most_join": odds})
    return Joined(groups, sureness, pieces)


def _promising(pieces: Pieces, limit: float) -> np.ndarray:
    """Marks the pairs whose link is good, and nearly the best of its smaller piece's."""
    odds, (a, b) = pieces.links["most_odds"], pieces.pairs.T
    sizes = _sizes(pieces)
    smaller = np.where(sizes[a] < sizes[b], a, b)
    best = greatest_of_others(smaller, odds.astype(float), limit - BEYOND_LINKS)
    return np.asarray((odds > limit - BEYOND_LINKS) & (odds > best - RUNNER_UP))


def weighed(
    pieces: Pieces, stats: Statistics, judge: Judge, wanted: np.ndarray | bool = True
) -> np.ndarray:
    """The (m,) odds that each pair is better joined; minus infinity outside the mask `wanted`."""
    odds = np.full(len(pieces.pairs), -np.inf)
    every = np.flatnonzero(np.broadcast_to(wanted, len(odds)))
    for first in range(0, len(every), size := max(PAIRS_AT_ONCE, len(odds) // 16)):
        rows = every[first : first + size]
        evidence = join_evidence(pieces, rows, stats)
        odds[rows] = judge("join", evidence, pieces.table, pieces.pairs[rows])[:, 0]
        if stats.how.join_by_colour:
            large = pieces.voxels[pieces.pairs[rows]].min(axis=1) >= stats.sizes.reliable_voxels / 2
            odds[rows[large]] = np.maximum(odds[rows], colour_odds(evidence))[large]
    return odds


def with_likest(pieces: Pieces, stats: Statistics) -> Pieces:
    """The pieces with further pairs: of each and those nearest to it in colour, linked or not."""
    if stats.how.join_by_colour is False or stats.palette.shape[1] == 1:
        return pieces
    voxels, found, least = (
        pieces.voxels,
        [np.empty((0, 2), int)],
        2.0 * stats.sizes.reliable_voxels,
    )
    # Of like colours in a huge stack, the near ones are offered.
    places = np.hstack([stats.spread.features(pieces.rods.colour), 5 * pieces.rods.centre / VIEW])
    while len(among := np.flatnonzero(voxels >= least)):
        asking = (voxels >= stats.sizes.reliable_voxels / 2) & (voxels < SIZE_STEP * least)
        found.append(nearest(places, np.flatnonzero(asking), among, LIKEST))
        least *= SIZE_STEP
    return pieces.offered(np.vstack(found))


def _sizes(pieces: Pieces) -> np.ndarray:
    """Their voxels, with ties broken by brightness and never by the order of rows."""
    return np.asarray(pieces.voxels + 1e-3 * pieces.rods.brightness)


def choices(
    pairs: np.ndarray, odds: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One round of joins among (m, 2) `pairs` with (m,) `odds`, of pieces with (n,) `sizes`.

    Gives each piece's group from 0, and the odds of its join, both (n,).
    A piece chooses the best of its pairs with larger ones. Pieces of like size join only if neither
    has a better offer, so that they are weighed anew before the next. One that stays has infinity.
    """
    pairs = np.sort(pairs, axis=1)
    pairs = np.where(sizes[pairs[:, :1]] > sizes[pairs[:, 1:]], pairs[:, ::-1], pairs)
    best = best_rows(pairs[:, 0], odds)
    (small, large), odds = pairs[best].T, odds[best]
    dwarfed, offers = DWARFED * sizes[small] <= sizes[large], np.full(len(sizes), -np.inf)
    np.maximum.at(offers, large[~dwarfed], odds[~dwarfed])
    goes = (odds >= offers[small]) & (dwarfed | (odds >= offers[large]))
    target, sureness = np.arange(len(sizes)), np.full(len(sizes), np.inf, np.float32)
    target[small[goes]], sureness[small[goes]] = large[goes], odds[goes]
    while (target[target] != target).any():
        target, sureness = target[target], np.minimum(sureness, sureness[target])
    return renumbered(target), sureness


def joined_down_to(count: int, pieces: Pieces, stats: Statistics, judge: Judge) -> np.ndarray:
    """The (n,) groups from 0 that the likeliest joins give, forced until `count` are left."""
    groups = np.arange(len(pieces))
    while (excess := len(pieces) - count) > 0:
        rows = np.arange(len(pieces))
        pieces = with_likest(pieces, stats).offered(nearest(pieces.rods.centre, rows, rows, LIKEST))
        smaller = pieces.voxels[pieces.pairs].min(axis=1)
        urge = weighed(pieces, stats, judge) - SMALL_FIRST * np.log(smaller)
        first = np.argsort(-urge, kind="stable")[: max(excess // 3, 1)]
        step = choices(pieces.pairs[first], urge[first], _sizes(pieces))[0]
        pieces, groups = pieces.joined(step), step[groups]
    return groups
