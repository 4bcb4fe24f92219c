"""What is measured of supervoxels and of the whole stack."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import DYES, rods, stats_of

from bbseg.fibres.description import describe
from bbseg.fibres.rods import Rods, rod_sums
from bbseg.graph.colour.spread import hues
from bbseg.neurons.pieces import Pieces
from bbseg.supervoxels.stitching.seams import Part, joined


def test_the_gap_between_rods_is_measured_between_their_surfaces():
    found = Rods(rod_sums(rods(DYES[:3], [(0, 0, 0), (0, 0, 27), (0, 9, 0)]), np.ones(3)))
    gaps = found.gaps(np.array([0, 0]), np.array([1, 2]))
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


def test_a_colour_is_no_commoner_for_what_lies_far_off_in_a_huge_stack():
    def two_tiles(apart):
        parts = [rods(DYES, np.outer(range(4), [9, 9, 9]) + shift) for shift in (0, apart)]
        return joined([Part(part, np.empty((0, 5), int)) for part in parts]).graph

    small, huge = (stats_of(two_tiles(side), side**3 / 1000) for side in (1000, 60_000))
    assert huge.voxels == pytest.approx(small.voxels, rel=0.15)
