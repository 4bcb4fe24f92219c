"""The steps from supervoxels to neurons, each on a graph with known answers."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import DYES, fibres, same_partition, stats_of, with_somata
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bbseg.fibres.description import describe
from bbseg.fibres.following import follow
from bbseg.fibres.network import Judge
from bbseg.graph.spectral.seams import Arcs, seam_between, seams
from bbseg.neurons.cutting import best_cuts, seams_of
from bbseg.neurons.joining import joined_down_to, weighed
from bbseg.neurons.pieces import Pieces, firmness, link_sums
from bbseg.neurons.quality import worth_a_label
from bbseg.neurons.roots import soma_shares
from bbseg.neurons.spectral import clusters
from bbseg.proofreading import answers, seeds


def linked(graph):
    """Its supervoxels with their weighed links, and the facts."""
    stats = stats_of(graph)
    table = describe(graph, stats)
    links = follow(graph, table, stats, Judge()).links
    table["firm"] = firmness(table["voxels"], links["pairs"], links["odds"])
    return Pieces(table, links["pairs"], link_sums(links)), stats


def parted(pairs, odds, voxels=None, somata=None):
    count = np.max(pairs) + 1
    voxels, somata = voxels or [100] * count, somata or [0] * count
    return clusters(*map(np.array, (pairs, np.array(odds, float), voxels, somata)))


def test_a_chain_of_doubtful_edges_is_weaker_than_each():
    chain = [(k, k + 1) for k in range(11)]
    assert not parted(chain[:1], [1.0])[0].any() and not parted(chain, [6.0] * 11)[0].any()
    assert 1 < len(set(parted(chain, [1.0] * 11)[0])) < 12


def test_large_pieces_join_in_pairs_at_odds_that_would_hold_a_chain_of_small_ones():
    chain, odds = [(0, 1), (1, 2)], [0.4, 0.3]
    assert not parted(chain, odds)[0].any()
    assert same_partition(parted(chain, odds, voxels=[5000] * 3)[0], np.array([0, 0, 1]))


def test_what_lies_between_two_somata_is_parted_at_the_weakest_tie():
    groups, _ = parted([(0, 1), (1, 2), (2, 3), (3, 4)], [4, 3, 2, 4], somata=[1, 0, 0, 0, 1])
    assert same_partition(groups, np.array([0, 0, 0, 1, 1]))


def test_several_doubtful_ties_outweigh_one_that_is_better():
    # Piece 4 has one good tie to the first soma, and three lesser ones to the second's cell.
    pairs = [(0, 4), (1, 2), (1, 3), (1, 4), (2, 4), (3, 4)]
    groups, _ = parted(pairs, [1.5, 8, 8, 1, 1, 1], somata=[1, 1, 0, 0, 0])
    assert same_partition(groups, np.array([0, 1, 1, 1, 1]))


def test_a_blend_ties_no_two_pieces_that_refuse_each_other():
    groups, _ = parted([(0, 1), (1, 2), (0, 2)], [3, 2, -5], voxels=[900, 30, 800])
    assert same_partition(groups, np.array([0, 0, 1]))


def test_the_margin_is_that_of_the_weakest_seam_and_lies_on_its_lighter_side():
    margins = parted([(0, 1), (1, 2)], [9, 2], voxels=[1, 1, 1])[1]
    assert np.isinf(margins[:2]).all() and margins[2] == pytest.approx(2 + np.log(1.5), abs=0.01)


def test_a_piece_is_shared_among_somata_by_the_odds_of_its_ways_to_them():
    soma = np.array([1.0, 0, 1, 0])
    table = {"voxels": np.ones(4), "soma": soma, "soma_place": np.outer(soma, [1, 1, 1])}
    links = {"most_odds": np.log([30, 10, 1e-3])}
    shares = soma_shares(Pieces(table, np.array([(0, 1), (1, 2), (2, 3)]), links))
    np.testing.assert_allclose(shares[[1, 3], :2], [(0.75, 0.25), (0, 0)], atol=0.01)


def test_the_odds_of_a_join_do_not_depend_on_the_order_of_its_pieces():
    graph, fibre = fibres(DYES[[0, 0, 1]])
    single, stats = linked(graph)
    pieces = single.joined(fibre).offered(np.array([(0, 1), (1, 2)]))
    turned = replace(pieces, pairs=pieces.pairs[:, ::-1])
    np.testing.assert_allclose(
        weighed(pieces, stats, Judge()), weighed(turned, stats, Judge()), atol=1e-4
    )


def test_a_second_soma_speaks_against_a_join():
    graph, _ = fibres(DYES[:3], nodes=16)
    halves, odds = np.repeat([0, 1, 2, 3], [8, 8, 16, 16]), []
    for somata in ([0], [0, 15]):
        single, stats = linked(with_somata(graph, somata))
        pieces = single.joined(halves)
        odds.append(weighed(pieces, stats, Judge())[(pieces.pairs == (0, 1)).all(axis=1)].item())
    assert odds[0] > 0 and odds[1] < odds[0] - 1


@pytest.mark.parametrize(("chance", "kept"), [(0.9, [1, 1]), (0.5, [0, 1]), (0.1, [0, 0])])
def test_a_doubt_that_drops_a_small_piece_does_not_drop_a_large_one(chance, kept):
    single, stats = linked(fibres(DYES[:1], nodes=400)[0])
    pieces = single.joined((np.arange(400) > 10).astype(int))
    assert worth_a_label(pieces, np.full(2, chance), stats).tolist() == kept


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
