"""Joining pieces into neurons, in rounds of weighing their pairs and of the spectral step."""

from typing import NamedTuple

import numpy as np

from bbseg.fibres.network import Judge
from bbseg.fibres.rods import ball_radius
from bbseg.fibres.statistics import SAME_HUE, VIEW, Statistics
from bbseg.graph.colour.nearest import nearest
from bbseg.graph.spectral.partitions import components_of
from bbseg.kernels.columns import chosen
from bbseg.kernels.groups import count_of
from bbseg.kernels.vectors import lengths
from bbseg.neurons.piece_evidence import LARGE_VOXELS, colour_odds, join_evidence
from bbseg.neurons.pieces import Pieces
from bbseg.neurons.spectral import clusters

# The odds that count as even in each round. So the surest joins are made first, and what they give
# is weighed as a whole before the doubtful ones. The last are under 0: a scrap is of no use alone.
PART_LIMITS, LIMITS = (2.9, 2.0), (1.4, 1.0, 0.6, 0.3, 0.0, -0.3, -0.3, -0.3, -0.3)
# A pair with lower odds, of its best link or of a join, is not weighed again.
HOPELESS = -5.0
# Two pieces are linked from these odds of a link.
LINKED = 0.8
# Neurons grow from their roots, or opposite stems would first join each other and pass for a fibre
# that goes by. So a stem is spared these odds: in full if it begins within half of so many radii
# of the soma.
STEM, STEM_RADII = 1.8, 8
# A wrong join of two large pieces may spoil two whole neurons, and a missed one spoils only one.
# So they need these odds more, if they are of like size.
WHOLES = 0.3
# So do pieces that only their colour would join: a wrong join that nothing shows is hard to find.
UNLINKED = 1.1
# A piece is offered so many of like colour, of each size from about its own up, in these steps.
LIKEST, SIZE_STEP = 2, 8
# When joins are forced, a piece goes sooner by these odds for each factor e that it is smaller.
SMALL_FIRST = 1.5


class Joined(NamedTuple):
    groups: np.ndarray  # (n,) for each earlier piece, its group from 0
    sureness: np.ndarray  # (n,) the least odds of a join that led it there


def join(pieces: Pieces, stats: Statistics, judge: Judge, in_part: bool = False) -> Joined:
    """Join n pieces into neurons. Each round weighs anew what the last has made.

    A task `in_part` of the stack sees large pieces only in part, so it makes just the surest joins,
    and none by colour alone. Two pieces that both go on beyond those given (`most_beyond`) are left
    to a task that sees them whole.
    """
    groups, sureness = np.arange(len(pieces)), np.full(len(pieces), np.inf, np.float32)
    pieces = pieces.with_pairs(pieces.links["most_odds"] > HOPELESS)
    for limit in (PART_LIMITS if in_part else LIMITS) if len(pieces) else ():
        pieces = pieces if in_part else with_likest(pieces, stats)
        odds = weighed(pieces, stats, judge)
        margins = odds - limit - (_caution(pieces, stats) if judge.cautious else 0)
        margins[(pieces.table["most_beyond"][pieces.pairs] > 0).all(axis=1)] = -np.inf
        step, least = clusters(pieces.pairs, margins, pieces.voxels, pieces.table["soma"])
        groups, sureness = step[groups], np.minimum(sureness, least[groups] + limit)
        if limit == LIMITS[-1] and count_of(step) == len(step):
            break
        pieces = pieces.with_pairs(odds > HOPELESS).joined(step)
    return Joined(groups, sureness)


def _caution(pieces: Pieces, stats: Statistics) -> np.ndarray:
    """The (m,) odds that each pair needs beyond a round's limit; fewer for a stem."""
    linked, rooted = pieces.links["most_odds"] > LINKED, pieces.table["soma"][pieces.pairs] > 0.5
    smaller, larger = np.sort(pieces.voxels[pieces.pairs], axis=1).T
    caution = WHOLES * (smaller / LARGE_VOXELS).clip(max=1) * np.sqrt(smaller / larger)
    caution += UNLINKED * ~linked
    stems = linked & (rooted[:, 0] != rooted[:, 1])
    caution[stems] -= _stem_like(pieces, stems, stats) * STEM
    return np.asarray(caution)


def _stem_like(pieces: Pieces, marked: np.ndarray, stats: Statistics) -> np.ndarray:
    """From 0 to 1 for the `marked` pairs, of which one piece has a soma.

    A soma may lie within other neurons' tufts. So a stem must not only begin near it, but also have
    its hue, and links that lie along a neurite.
    """
    table, pairs, links = pieces.table, pieces.pairs[marked], chosen(pieces.links, marked)
    cell, hue = pairs[table["soma"][pairs] > 0.5], pieces.rods.hue
    soma = table["soma_place"][cell] / table["soma"][cell, None]
    away = lengths(links["place"] / links["weight"][:, None] - soma)
    radii = (away - links["most_near"].clip(max=0)) / ball_radius(table["in_soma"][cell])
    unlike = lengths(hue[pairs[:, 0]] - hue[pairs[:, 1]]) / (SAME_HUE * stats.how.tolerance)
    signs = 2 - 2 * radii / STEM_RADII, 1.5 - unlike, 0.5 + links["onward"] / links["weight"]
    return np.asarray(np.clip(signs, 0, 1).prod(axis=0))


def weighed(pieces: Pieces, stats: Statistics, judge: Judge) -> np.ndarray:
    """The (m,) odds that each pair is one neuron."""
    odds = judge("join", join_evidence(pieces, stats), pieces.table, pieces.pairs)[:, 0]
    if stats.how.join_by_colour:
        large = pieces.voxels[pieces.pairs].min(axis=1) >= stats.sizes.reliable_voxels / 2
        odds[large] = np.maximum(odds, colour_odds(pieces, stats))[large]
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


def joined_down_to(count: int, pieces: Pieces, stats: Statistics, judge: Judge) -> np.ndarray:
    """The (n,) groups from 0 that the likeliest joins give, forced until `count` are left."""
    groups = np.arange(len(pieces))
    while (excess := len(pieces) - count) > 0:
        rows = np.arange(len(pieces))
        pieces = with_likest(pieces, stats).offered(nearest(pieces.rods.centre, rows, rows, LIKEST))
        smaller = pieces.voxels[pieces.pairs].min(axis=1)
        urge = weighed(pieces, stats, judge) - SMALL_FIRST * np.log(smaller)
        first = np.argsort(-urge, kind="stable")[: max(excess // 3, 1)]
        step = components_of(pieces.pairs[first].T, len(pieces))
        pieces, groups = pieces.joined(step), step[groups]
    return groups
