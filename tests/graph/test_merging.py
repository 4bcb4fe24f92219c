import numpy as np
import pytest
from graphs import DYES, fibres, rods

from bbseg.graph.axes import principal_axes
from bbseg.graph.colour.fading import fading_rates
from bbseg.graph.colour.spread import learn_spread
from bbseg.graph.edges import distinct_edges
from bbseg.graph.merging import LearnedMerger
from bbseg.graph.tables import AXIS_PAIRS, Graph, node_table
from bbseg.paper.luv import fit_basis
from bbseg.paper.merging import PaperMerger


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
    table = node_table(np.arange(1200) // 20, colours, np.outer(z, [1, 0, 0]), z)
    table |= {"soma": np.zeros(60), "edges": np.empty((0, 2), int), "contact": z[:0], "neck": z[:0]}
    rates = fading_rates(Graph(**table))
    assert rates[1] - rates[0] == pytest.approx(-0.002, rel=0.2)


def test_merging_stops_at_a_change_of_colour_and_at_its_length():
    graph, fibre = fibres(DYES[:2])
    graph = graph.linked(np.array([[0, 12]]))
    for length, most in ((1000, 12), (70, 4)):
        groups = LearnedMerger.learn(graph, 10, length)(graph).groups
        assert all(len(set(fibre[groups == group])) == 1 for group in groups)
        assert most / 2 <= np.bincount(groups).max() <= most


def test_the_papers_merging_gives_a_crossing_to_both_neurons():
    red, green = np.array([0.8, 0.1, 0.1]), np.array([0.1, 0.7, 0.2])
    colours = np.array([red, red, green, green, red + green])
    graph = rods(colours, np.zeros((5, 3)), pairs=[(k, 4) for k in range(4)])
    _, groups, seconds = PaperMerger(fit_basis(colours), 2)(graph)
    assert groups[0] == groups[1] != groups[2] == groups[3]
    assert {groups[4], seconds[4]} == {groups[0], groups[2]} and (seconds[:4] == -1).all()


def test_principal_axes_are_those_of_the_covariance():
    points = np.random.default_rng(0).normal(size=(50, 6, 3)) * [1, 3, 2] + 1000
    points[0] = points[0, 0] + np.outer(np.arange(6), [1, 1, 1])
    squares = (points[..., AXIS_PAIRS[0]] * points[..., AXIS_PAIRS[1]]).mean(axis=1)
    axes, variances = principal_axes(points.mean(axis=1), squares)
    values, vectors = np.linalg.eigh([np.cov(each.T, bias=True) for each in points])
    np.testing.assert_allclose(variances, values, atol=1e-5)
    np.testing.assert_allclose(np.abs((axes * vectors[..., -1]).sum(axis=1)), 1, atol=1e-5)


def test_repeated_edges_add_up_and_loops_go():
    pairs = np.array([(2, 0), (1, 1), (0, 2), (-1, 2), (1, 2)])
    edges, weights = distinct_edges(pairs, np.array([[1.0], [2], [4], [8], [16]]), 3)
    assert edges.tolist() == [[0, 2], [1, 2]] and weights.tolist() == [[5], [16]]
