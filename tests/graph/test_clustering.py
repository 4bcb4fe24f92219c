from dataclasses import replace

import numpy as np
import pytest
from graphs import fibres, rods, same_partition

from bbseg.config import Clustering, Merging
from bbseg.graph import clustering, revision
from bbseg.graph.colour import learn_spread
from bbseg.graph.fading import fading_rates
from bbseg.graph.links import gap_links
from bbseg.graph.luv import fit_basis
from bbseg.graph.merging import PaperMerger, learn_merger
from bbseg.graph.tables import Graph, node_table

DYES = np.array([(30, 5, 5), (5, 30, 8), (10, 8, 30), (25, 25, 3)])


def proposed(graph, count=None, **how):
    return clustering.propose(graph, Clustering(**how), count)[1:]


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_count_comes_from_the_data(count):
    graph, fibre = fibres(DYES[:count])
    assert same_partition(proposed(graph)[1], fibre)


def test_pieces_of_one_colour_are_one_neuron_unless_told_otherwise():
    graph, fibre = fibres(DYES[[0, 1, 0]])
    assert same_partition(proposed(graph)[1], fibre % 2)
    assert same_partition(proposed(graph, join_by_colour=False)[1], fibre)


def test_where_neurons_outnumber_colours_connectivity_decides():
    graph, fibre = fibres(np.random.default_rng(1).uniform(1, 30, (300, 2)), 5, brightness=0.4)
    tissue, labels = proposed(graph)
    assert not tissue.by_colour and same_partition(labels, fibre)


def test_a_given_count_merges_the_likest_or_splits_the_most_divided():
    graph, fibre = fibres([(30, 5, 5), (30, 9, 5), (5, 30, 8)], brightness=0.4)
    assert same_partition(proposed(graph, 2)[1], fibre // 2)
    tissue = proposed(graph)[0]
    assert same_partition(revision.split_until(tissue, 1 + fibre // 2, 3), fibre)


@pytest.mark.parametrize(("brightness", "cue"), [(0.0, True), (0.5, False)])
def test_brightness_is_a_cue_only_where_it_is_steady(brightness, cue):
    graph, _ = fibres(DYES * np.array([[1], [2], [0.5], [1]]), 30, brightness=brightness)
    assert np.isfinite(learn_spread(graph, 50).brightness) == cue


def test_the_learned_spread_follows_the_colour_noise():
    low, high = (learn_spread(fibres(DYES, 60, noise)[0], 50).hue for noise in (0.03, 0.09))
    assert high / low == pytest.approx(3, rel=0.1)


def test_fading_is_measured_within_supervoxels():
    z = np.arange(1200.0)
    colours = np.repeat(np.random.default_rng(0).uniform(5, 30, (60, 2)), 20, axis=0)
    colours *= np.exp(np.outer(z, [0, -0.002]))
    table = node_table(np.arange(1200) // 20, colours, np.outer(z, [1, 0, 0]))
    rates = fading_rates(Graph(**table, edges=np.empty((0, 2), int), contact=np.empty(0)), 10)
    assert rates[1] - rates[0] == pytest.approx(-0.002, rel=0.2)


@pytest.mark.parametrize("cautious", [False, True])
def test_ends_are_linked_ahead_and_not_sideways(cautious):
    graph = rods(DYES[:3], [(0, 0, 0), (0, 0, 27), (0, 7, 0)])
    assert set(map(frozenset, gap_links(graph, 12, cautious).tolist())) == {frozenset((0, 1))}


def test_merging_stops_at_a_change_of_colour_and_at_its_length():
    graph, fibre = fibres(DYES[:2])
    graph = graph.linked(np.array([[0, 12]]))
    for length, most in ((1000, 12), (70, 4)):
        groups = learn_merger(graph, Merging(length_voxels=length, tolerance=10))(graph).groups
        assert all(len(set(fibre[groups == group])) == 1 for group in groups)
        assert most / 2 <= np.bincount(groups).max() <= most


def test_the_papers_merging_gives_a_crossing_to_both_neurons():
    red, green = np.array([0.8, 0.1, 0.1]), np.array([0.1, 0.7, 0.2])
    colours = np.array([red, red, green, green, red + green])
    graph = rods(colours, np.zeros((5, 3)), pairs=[(k, 4) for k in range(4)])
    _, groups, seconds = PaperMerger(fit_basis(colours), 2)(graph)
    assert groups[0] == groups[1] != groups[2] == groups[3]
    assert {groups[4], seconds[4]} == {groups[0], groups[2]} and (seconds[:4] == -1).all()


def test_confidence_is_low_for_a_node_between_two_colours():
    graph, _ = fibres(DYES[:2], brightness=0.4)
    light = graph.light.copy()
    light[11] = light[0] / light[0].sum() * 900 + light[12] / light[12].sum() * 900
    graph = replace(graph, light=light).linked(np.array([[11, 12]]))
    tissue = proposed(graph)[0]
    confidence = clustering.confidence(tissue, np.repeat([1, 2], 12))
    assert confidence[11] < 0.6 and np.delete(confidence, 11).min() > 0.8


def test_a_split_parts_two_fibres_of_one_colour():
    graph, fibre = fibres(DYES[[0, 0, 1]])
    assert same_partition(revision.split(proposed(graph)[0], np.arange(24)), fibre[:24])


def test_seeds_part_what_colour_joined_and_join_what_it_parted():
    graph, fibre = fibres(DYES[[0, 0, 1, 2]])
    tissue, labels = proposed(graph)
    seeds = np.zeros(48, int)
    seeds[[0, 12, 24]] = 7, 9, 9
    labels = revision.constrain(tissue, labels, seeds)
    assert labels[[0, 12, 24]].tolist() == [7, 9, 9]
    assert same_partition(labels, np.array([0, 1, 1, 2])[fibre])


def test_a_tracing_through_one_mislabelled_piece_takes_only_that():
    graph, fibre = fibres(DYES[:2])
    tissue, labels = proposed(graph)
    seeds = np.where(np.arange(24) <= 12, 5, 0)
    assert same_partition(revision.constrain(tissue, labels, seeds), seeds)
    assert same_partition(labels, fibre)
