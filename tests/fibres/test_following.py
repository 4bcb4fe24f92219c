"""From supervoxels to fibres, on graphs with known answers."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import DYES, fibres, rods, same_partition, stats_of

from bbseg.fibres.description import describe
from bbseg.fibres.following import follow
from bbseg.fibres.forest import Forest
from bbseg.fibres.gaps import Tips, lit_paths
from bbseg.fibres.network import Judge, two_best, with_rivals
from bbseg.fibres.rods import Rods
from bbseg.graph.edges import adjacency

# A line along x from 0 to 6, with a side branch 7-8 on node 3, and a line 9-10 apart from them.
PLACES = np.array(
    [*((0, 0, 6 * k) for k in range(7)), (0, 6, 18), (0, 12, 18), (9, 0, 0), (9, 0, 6)]
)
JOINTS = np.array([*((k, k + 1) for k in range(6)), (3, 7), (7, 8), (9, 10)])


@pytest.fixture
def forest():
    return Forest(JOINTS, PLACES.astype(float), np.zeros(len(PLACES), bool))


def test_an_arm_goes_straight_on_at_a_fork_and_not_where_it_is_barred(forest):
    values = np.column_stack([np.ones(len(PLACES)), PLACES]).astype(np.float32)
    arms = forest.arms(np.array([0, 3, 3]), np.array([-1, -1, 2]), values)
    ends, lengths = arms.end.reshape(3, 2), arms.length.reshape(3, 2)
    assert ends[0, 0] == 6 and lengths[0] == pytest.approx([36, 0])
    assert arms.unbranched[0] == pytest.approx(18)
    assert sorted(ends[1]) == [0, 6] and ends[2].tolist() == [6, 8]
    assert np.flatnonzero(forest.forks).tolist() == [3]


def test_the_way_between_the_ends_of_a_link_is_known_if_the_forest_joins_them(forest):
    steps = forest.towards(np.array([(1, 2), (2, 7), (4, 8), (0, 9)]))
    assert steps.reshape(2, -1).T.tolist() == [[2, 1], [3, 3], [3, 7], [-1, -1]]


def test_an_arc_is_shown_its_reverse_and_the_best_of_its_rivals_but_not_itself():
    values = np.array([[3], [1], [-2], [5]], np.float32)
    origins = np.array([0, 0, 1, 2], np.int32)
    found = with_rivals(values, origins, two_best(values, origins, 3), 0, 4)
    assert found.tolist() == [[3, 0, 1], [1, 5, 3], [0, 3, 0], [5, 1, 0]]


@pytest.mark.parametrize(("between", "found"), [((32, 35, 5), True), ((1, 35, 5), False)])
def test_a_neurite_is_followed_only_through_what_holds_its_light(between, found):
    colours = np.array([DYES[0]] * 4 + [between] * 5 + [DYES[0]] * 4)
    chain = [(k, k + 1) for k in range(12)]
    graph = rods(colours, np.outer(12 * np.arange(13), [0, 0, 1]), length=12, pairs=chain)
    seen = Rods(describe(graph, stats_of(graph)))
    heading = np.array([(0, 0, 1)], np.float32)
    tip = Tips(np.array([3]), heading, np.array([36]), seen.brightness[[3]], seen.hue[[3]])
    paths = lit_paths(tip, adjacency(graph.edges, 13), seen, np.repeat([0, 1, 2], [4, 5, 4]))
    assert paths.between(np.array([3]), np.array([9]), 13)[0] == pytest.approx(72 * found)


def test_the_way_between_two_supervoxels_is_found_wherever_their_tree_is_rooted():
    line, places = np.column_stack([np.arange(19), np.arange(1, 20)]), np.zeros((20, 3))
    pairs = np.array([(a, b) for a in range(20) for b in range(a + 1, 20)])
    first, *others = (
        Forest(line, places, np.arange(20) == root).towards(pairs) for root in (0, 9, 19)
    )
    assert (first == others).all() and 0 < (first < 0).sum() < len(first)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_channels_changes_no_fibre(seed):
    graph, _ = fibres(DYES[[0, 0, 1, 2, 3]], noise=0.15, brightness=0.5, seed=seed)
    order = np.random.default_rng(seed).permutation(len(graph))
    other = graph.among(order)
    other = replace(
        other, **{n: getattr(other, n)[:, ::-1] for n in ("light", "light_depth", "low", "high")}
    )
    first, second = (
        follow(g, describe(g, f), f, Judge()) for g in (graph, other) for f in [stats_of(g)]
    )
    assert same_partition(first.labels[order], second.labels)
    np.testing.assert_allclose(
        np.sort(first.links["odds"]), np.sort(second.links["odds"]), atol=0.01
    )
