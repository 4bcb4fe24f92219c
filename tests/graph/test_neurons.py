"""The steps from supervoxels to neurons, each on a graph with known answers."""

from dataclasses import replace

import numpy as np
import pytest
from bbseg.graph.neurons.passes import plain_links
from bbseg.graph.neurons.priors import prior
from bbseg.graph.neurons.setting import learn_setting
from bbseg.graph.neurons.tissue import Tissue
from graphs import DYES, fibres, rods, same_partition
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bbseg.config import Clustering
from bbseg.graph.neurons import answers, count, parting, seeds
from bbseg.graph.neurons.bundles import followed
from bbseg.graph.neurons.joining import by_network, choices
from bbseg.graph.neurons.links import Stretches, nearest_points
from bbseg.graph.neurons.piece_evidence import join_evidence
from bbseg.graph.neurons.pieces import Pieces
from bbseg.graph.spectral.seams import seam_between, seams


def tissue_of(graph, **how):
    return Tissue.of(graph, learn_setting(graph, graph.voxels.sum(), False, Clustering(**how)))


def test_the_gap_between_rods_is_measured_between_their_surfaces():
    shapes = tissue_of(rods(DYES[:3], [(0, 0, 0), (0, 0, 27), (0, 9, 3)])).shapes
    steps, gaps, _, _ = nearest_points(shapes, np.array([0, 0]), np.array([1, 2]))
    np.testing.assert_allclose(steps, [(0, 0, 7), (0, 9, 0)], atol=0.2)
    np.testing.assert_allclose(gaps, [6.1, 8.1], atol=0.2)


def test_pieces_of_like_size_join_one_pair_at_a_time_and_dwarfs_follow():
    pairs, odds = np.array([(0, 1), (2, 1), (3, 0)]), np.array([5.0, 4, 1])
    target, sureness = choices(pairs, odds, np.array([90, 100, 80, 5]))
    assert target.tolist() == [1, 1, 2, 1] and sureness.tolist() == [5, np.inf, np.inf, 1]


@pytest.mark.parametrize(("between", "found"), [((32, 35, 5), True), ((1, 35, 5), False)])
def test_a_neurite_is_followed_only_through_what_holds_its_light(between, found):
    colours = np.array([DYES[0]] * 4 + [between] * 5 + [DYES[0]] * 4)
    chain = [(k, k + 1) for k in range(12)]
    graph = rods(colours, np.outer(12 * np.arange(13), [0, 0, 1]), length=12, pairs=chain)
    tissue, pieces = tissue_of(graph), np.repeat([0, 1, 2], [4, 5, 4])
    pairs = followed(tissue, pieces, np.full(13, 200), Stretches.of(tissue, pieces, graph.edges))
    assert set(map(frozenset, pairs.tolist())) == ({frozenset((3, 9))} if found else set())


def evidence_in_field(side, apart=0):
    """For two fibres of one colour, in a cubic field whose tissue is of one density."""
    graph, fibre = fibres(DYES[[0, 0]], noise=0)
    graph.place[fibre == 1, 1] += apart * graph.voxels[fibre == 1]
    tissue = tissue_of(graph)
    pieces = Pieces.of(tissue, plain_links(tissue)).joined(fibre).offered(np.array([(0, 1)]))
    field = np.outer([-0.5, 0.5], [side] * 3)
    return join_evidence(pieces, replace(tissue.setting, field=field, voxels=side**3 / 1000))([0])


def test_like_colours_far_off_in_a_huge_stack_count_only_against_a_far_join():
    small, huge = evidence_in_field(600), evidence_in_field(60_000)
    for name in ("rest", "a_rest", "b_rest"):
        assert small[name] > 2 and huge[name] == pytest.approx(small[name], abs=1e-3)
    assert evidence_in_field(60_000, apart=20_000)["rest"] > small["rest"] + 10


@pytest.mark.parametrize(
    ("change", "slower"),
    [
        ({}, False),
        ({"mean_hue": np.log(0.5)}, True),
        ({"gap": 3}, True),
        ({"gap": 3, "stack_channels": np.log(5)}, False),
        ({"gap": 3, "stack_cut_by_field": np.log(0.3)}, False),
        ({"odds": -9, "a_voxels": np.log(200)}, True),
        ({"odds": -9, "stack_dark_dyes": 0.25}, False),
    ],
    ids=["touching", "glare", "gap", "more codes", "window", "no link", "graded dyes"],
)
def test_joins_that_real_tissue_speaks_against(change, slower):
    stack = {"stack_channels": np.log(3), "stack_dark_dyes": 0.5, "stack_cut_by_field": -4}
    pair = {"a_voxels": 8, "odds": 2, "touch_odds": 2, "gap": -1, "mean_hue": -4}
    added = prior("unite", evidence_in_field(600) | stack | pair | change)
    assert added < -1 if slower else added == 0


@pytest.mark.parametrize("size", [60, 600], ids=["dense", "sparse"])
def test_the_first_seam_is_the_weak_link_between_two_trees(size):
    rng, first = np.random.default_rng(0), size // 3
    child = np.arange(1, size)
    parent = np.array([rng.integers(first * (k > first), k) for k in child])
    upper = sparse.csr_array((np.where(child == first, 0.05, 1), (parent, child)), (size, size))
    assert same_partition(seams(upper + upper.T, np.ones(size), 3)[0], np.arange(size) < first)


def test_a_given_count_merges_the_likest_or_splits_the_most_divided():
    graph, fibre = fibres([(30, 5, 5), (30, 7, 5), (5, 30, 8)], brightness=0.4)
    tissue = tissue_of(graph)
    links = plain_links(tissue)
    pieces = Pieces.of(tissue, links).joined(fibre)
    assert same_partition(count.joined_down_to(tissue.setting, pieces, 2)[fibre], fibre // 2)
    sides = parting.seams_of(tissue, fibre // 2, links)
    smaller, odds = parting.best_cuts(tissue, fibre // 2, links, sides, by_network)
    cut = count.forced_cuts(odds, np.bincount(fibre // 2, smaller * graph.voxels), 3, 50)
    assert same_partition(np.where(smaller & cut[fibre // 2], 2, fibre // 2), fibre)


def test_a_cut_between_two_nodes_takes_the_weak_link_between_them_and_no_other():
    # A chain 0-5 with a weak link after 2, and a far weaker branch 6-7 on node 1.
    upper = sparse.csr_array(
        ([1, 1, 0.1, 1, 1, 1e-3, 1], ([0, 1, 2, 3, 4, 1, 6], [1, 2, 3, 4, 5, 6, 7])), (8, 8)
    )
    assert np.flatnonzero(seam_between(upper + upper.T, np.ones(8), 0, 5)).tolist() == [
        0,
        1,
        2,
        6,
        7,
    ]


def test_the_oldest_of_contradicting_answers_gives_way():
    pairs, same = np.array([(1, 2), (7, 8), (2, 3), (1, 3)]), np.array([1, 0, 1, 0])
    together, apart = answers.consistent(pairs, same)
    assert together.tolist() == [[2, 3]] and apart.tolist() == [[7, 8], [1, 3]]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 23), st.integers(0, 23), st.booleans()), max_size=7))
def test_parted_labels_agree_with_every_answer_that_stands(replies):
    rows, tissue = np.array(replies, int).reshape(-1, 3), tissue_of(fibres(DYES[[0, 0]])[0])
    together, apart = answers.consistent(rows[:, :2], rows[:, 2])
    labels = answers.parted(tissue, plain_links(tissue), together, apart)
    assert not np.diff(labels[together]).any() and np.diff(labels[apart]).all()
    assert labels.max() <= len(apart)


def test_seeds_part_what_was_joined_and_join_what_was_apart():
    graph, fibre = fibres(DYES[[0, 0, 1, 2]])
    tissue, marks = tissue_of(graph), np.zeros(48, int)
    marks[[0, 12, 24]] = 7, 9, 9
    labels = seeds.constrain(tissue, plain_links(tissue), np.array([1, 1, 2, 3])[fibre], marks)
    assert labels[[0, 12, 24]].tolist() == [7, 9, 9]
    assert same_partition(labels, np.array([0, 1, 1, 2])[fibre])


def test_a_tracing_through_one_mislabelled_piece_takes_only_that():
    graph, fibre = fibres(DYES[:2])
    tissue, marks = tissue_of(graph), np.where(np.arange(24) <= 12, 5, 0)
    assert same_partition(seeds.constrain(tissue, plain_links(tissue), fibre + 1, marks), marks)
