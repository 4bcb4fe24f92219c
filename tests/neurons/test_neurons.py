"""The steps from supervoxels to neurons, each on a graph with known answers."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import DYES, fibres, rods, same_partition
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bbseg.config import Settings
from bbseg.graph.colour.spread import hues
from bbseg.graph.spectral.seams import Arcs, seam_between, seams
from bbseg.neurons.bundles import followed
from bbseg.neurons.cutting import best_cuts, seams_of
from bbseg.neurons.growing import grow, weigh_links
from bbseg.neurons.joining import choices, joined_down_to, weighed
from bbseg.neurons.links import Stretches
from bbseg.neurons.network import Judge
from bbseg.neurons.piece_evidence import join_evidence
from bbseg.neurons.pieces import Pieces, describe, link_sums
from bbseg.neurons.rods import Rods, rod_sums
from bbseg.neurons.statistics import measure_statistics
from bbseg.proofreading import answers, seeds
from bbseg.sizes import Sizes
from bbseg.supervoxels.stitching.seams import Part, joined


def stats_of(graph, voxels=None):
    sizes = Sizes.of(Settings(), (1, 1, 1), (1, 1, 1))
    return measure_statistics(
        graph, voxels or graph.voxels.sum(), False, Settings().clustering, sizes
    )


def linked(graph):
    """Its supervoxels with their weighed links, and the facts."""
    stats = stats_of(graph)
    table = describe(graph, stats)
    links = weigh_links(graph, table, stats, Judge(), np.arange(len(graph)), None)
    return Pieces(table, links["pairs"], link_sums(links)), stats


def test_the_gap_between_rods_is_measured_between_their_surfaces():
    found = Rods(rod_sums(rods(DYES[:3], [(0, 0, 0), (0, 0, 27), (0, 9, 3)]), np.ones(3)))
    steps, gaps, _, _ = found.gaps(np.array([0, 0]), np.array([1, 2]))
    np.testing.assert_allclose(steps, [(0, 0, 7), (0, 9, 0)], atol=0.2)
    # A rod of single voxels is as spread out as a cylinder of radius 1/√3.
    np.testing.assert_allclose(gaps, np.array([7, 9]) - 2 / 3**0.5, atol=0.2)


def test_blends_at_crossings_hardly_tint_a_piece():
    # Half of a red fibre's supervoxels are blends, and a green one presses on each of those.
    colours = np.array([DYES[0]] * 4 + [DYES[0] + DYES[1] / 2] * 4 + [DYES[1]] * 4)
    pairs = [*((k, k + 1) for k in range(7)), *((k, k + 4) for k in range(4, 8))]
    graph = rods(colours, np.outer(20 * np.arange(12), [0, 0, 1]), pairs=pairs)
    graph = replace(graph, contact=np.where(graph.edges[:, 1] >= 8, 150.0, 9.0))
    single = Pieces(describe(graph, stats_of(graph)), graph.edges, {})
    red, blend = hues(colours[[0, 4]])
    found = single.joined(np.repeat([0, 1], [8, 4])).rods.hue[0]
    assert np.linalg.norm(found - red) < 0.1 * np.linalg.norm(blend - red)


def test_drift_is_the_trend_of_hue_along_a_piece_and_not_its_scatter():
    shares = np.linspace(0, 0.2, 12)
    shuffled = shares[[0, 11, 9, 2, 4, 7, 6, 5, 3, 8, 10, 1]]
    colours = np.concatenate([DYES[0] + np.outer(each, DYES[1]) for each in (shares, shuffled)])
    graph = rods(colours, np.outer(20 * np.arange(24), [0, 0, 1]))
    single = Pieces(rod_sums(graph, graph.voxels), graph.edges, {})
    drifting, scattered = single.joined(np.arange(24) // 12).rods.drift
    assert drifting == pytest.approx(np.linalg.norm(hues(colours[:12]).std(axis=0)), rel=0.03)
    assert scattered < drifting / 10


def test_pieces_of_like_size_join_one_pair_at_a_time_and_dwarfs_follow():
    pairs, odds = np.array([(0, 1), (2, 1), (3, 0)]), np.array([5.0, 4, 1])
    groups, sureness = choices(pairs, odds, np.array([90, 100, 80, 5]))
    assert groups.tolist() == [0, 0, 1, 0] and sureness.tolist() == [5, np.inf, np.inf, 1]


@pytest.mark.parametrize(("between", "found"), [((32, 35, 5), True), ((1, 35, 5), False)])
def test_a_neurite_is_followed_only_through_what_holds_its_light(between, found):
    colours = np.array([DYES[0]] * 4 + [between] * 5 + [DYES[0]] * 4)
    chain = [(k, k + 1) for k in range(12)]
    graph = rods(colours, np.outer(12 * np.arange(13), [0, 0, 1]), length=12, pairs=chain)
    single, labels = (
        Pieces(describe(graph, stats_of(graph)), graph.edges, {}),
        np.repeat([0, 1, 2], [4, 5, 4]),
    )
    pairs = followed(graph.edges, single.rods, Stretches.of(single, labels), labels, 40)
    assert set(map(frozenset, pairs.tolist())) == ({frozenset((3, 9))} if found else set())


def test_the_odds_of_a_join_do_not_depend_on_the_order_of_its_pieces():
    graph, fibre = fibres(DYES[[0, 0, 1]])
    single, stats = linked(graph)
    pieces = single.joined(fibre).offered(np.array([(0, 1), (1, 2)]))
    turned = replace(pieces, pairs=pieces.pairs[:, ::-1])
    np.testing.assert_allclose(
        weighed(pieces, stats, Judge()), weighed(turned, stats, Judge()), atol=1e-4
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_channels_changes_no_piece(seed):
    graph, _ = fibres(DYES[[0, 0, 1, 2, 3]], noise=0.15, brightness=0.5, seed=seed)
    order = np.random.default_rng(seed).permutation(len(graph))
    other = graph.among(order)
    other = replace(
        other, **{n: getattr(other, n)[:, ::-1] for n in ("light", "light_depth", "low", "high")}
    )
    first, second = (
        grow(g, describe(g, f), f, Judge()) for g in (graph, other) for f in [stats_of(g)]
    )
    assert same_partition(first.labels[order], second.labels)
    np.testing.assert_allclose(
        np.sort(first.links["odds"]), np.sort(second.links["odds"]), atol=0.01
    )


def test_a_second_soma_speaks_against_a_join():
    graph, _ = fibres(DYES[:3], nodes=16)
    halves, odds = np.repeat([0, 1, 2, 3], [8, 8, 16, 16]), []
    for somata in ([0], [0, 15]):
        single, stats = linked(replace(graph, soma=np.isin(np.arange(48), somata) * 1.0))
        pieces = single.joined(halves)
        odds.append(weighed(pieces, stats, Judge())[(pieces.pairs == (0, 1)).all(axis=1)].item())
    assert odds[0] > 0 and odds[1] < odds[0] - 1


def test_halves_of_a_fibre_are_unbroken_and_like_cells_among_many_are_lookalikes():
    graph, _ = fibres(DYES[[1, 0, 0, 0]], nodes=80)
    graph = replace(graph, soma=np.isin(np.arange(320), range(80, 320, 8)) * 1.0)
    single, stats = linked(replace(graph, contact=10 * graph.contact, neck=10 * graph.neck))
    pieces = single.joined(np.repeat(range(6), [40, 40, 40, 40, 80, 80])).offered(
        np.array([(2, 5)])
    )
    rows = np.array([pieces.pairs.tolist().index(pair) for pair in ([0, 1], [2, 3], [2, 5])])
    few, many = (join_evidence(pieces, rows, replace(stats, voxels=n)) for n in (25_600, 10**6))
    assert few["unbroken"].tolist() == [1, 0, 0] and not few["lookalikes"].any()
    assert many["lookalikes"][0] == 0 and many["lookalikes"][2] > 0.9


def test_a_colour_is_no_commoner_for_what_lies_far_off_in_a_huge_stack():
    def two_tiles(apart):
        parts = [rods(DYES, np.outer(range(4), [9, 9, 9]) + shift) for shift in (0, apart)]
        return joined([Part(part, np.empty((0, 5), int)) for part in parts]).graph

    small, huge = (stats_of(two_tiles(side), side**3 / 1000) for side in (1000, 60_000))
    assert huge.voxels == pytest.approx(small.voxels, rel=0.15)


@pytest.mark.parametrize("size", [60, 600], ids=["dense", "sparse"])
def test_the_first_seam_is_the_weak_link_between_two_trees(size):
    rng, first = np.random.default_rng(0), size // 3
    child = np.arange(1, size)
    parent = np.array([rng.integers(first * (k > first), k) for k in child])
    upper = sparse.csr_array((np.where(child == first, 0.05, 1), (parent, child)), (size, size))
    arcs = Arcs(*sparse.find(upper + upper.T))
    assert same_partition(seams(arcs, np.ones(size), 3)[0], np.arange(size) < first)


def test_a_given_count_joins_the_likest_and_the_best_cut_parts_them_again():
    graph, fibre = fibres([(30, 5, 5), (30, 7, 5), (5, 30, 8)], brightness=0.4)
    single, stats = linked(graph)
    assert same_partition(
        joined_down_to(2, single.joined(fibre), stats, Judge())[fibre], fibre // 2
    )
    smaller, odds = best_cuts(single, fibre // 2, seams_of(single, fibre // 2), stats, Judge())
    assert odds[0] < odds[1] and same_partition(smaller[:24], fibre[:24])


def test_a_cut_between_two_nodes_takes_the_weak_link_between_them_and_no_other():
    # A chain 0-5 with a weak link after 2, and a far weaker branch 6-7 on node 1.
    links = [0, 1, 2, 3, 4, 1, 6], [1, 2, 3, 4, 5, 6, 7]
    upper = sparse.csr_array(([1, 1, 0.1, 1, 1, 1e-3, 1], links), (8, 8))
    side = seam_between(upper + upper.T, np.ones(8), 0, 5)
    assert np.flatnonzero(side).tolist() == [0, 1, 2, 6, 7]


def test_the_oldest_of_contradicting_answers_gives_way():
    pairs, same = np.array([(1, 2), (7, 8), (2, 3), (1, 3)]), np.array([1, 0, 1, 0])
    together, apart = answers.consistent(pairs, same)
    assert together.tolist() == [[2, 3]] and apart.tolist() == [[7, 8], [1, 3]]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 23), st.integers(0, 23), st.booleans()), max_size=7))
def test_parted_labels_agree_with_every_answer_that_stands(replies):
    rows, (single, stats) = (
        np.array(replies, int).reshape(-1, 3),
        linked(fibres(DYES[[0, 0]])[0]),
    )
    together, apart = answers.consistent(rows[:, :2], rows[:, 2])
    labels = answers.parted(single, together, apart, stats)
    assert not np.diff(labels[together]).any() and np.diff(labels[apart]).all()
    assert labels.max() <= len(apart)


def test_seeds_part_what_was_joined_and_join_what_was_apart():
    (graph, fibre), marks = fibres(DYES[[0, 0, 1, 2]]), np.zeros(48, int)
    marks[[0, 12, 24]] = 7, 9, 9
    labels = seeds.constrain(linked(graph)[0], np.array([1, 1, 2, 3])[fibre], marks)
    assert labels[[0, 12, 24]].tolist() == [7, 9, 9]
    assert same_partition(labels, np.array([0, 1, 1, 2])[fibre])


def test_a_tracing_through_one_mislabelled_piece_takes_only_that():
    (graph, fibre), marks = fibres(DYES[:2]), np.where(np.arange(24) <= 12, 5, 0)
    assert same_partition(seeds.constrain(linked(graph)[0], fibre + 1, marks), marks)
