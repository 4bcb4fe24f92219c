import numpy as np
import pytest

from bbseg.paper import rules
from bbseg.workers.tasks import one_thread

ALONG, ACROSS = [0.0, 0, 1], [0.0, 1, 0]


@pytest.fixture(autouse=True)
def as_on_a_worker():
    with one_thread():
        yield


def chain(*colours):
    """Edges and one-dimensional features of supervoxels in a row."""
    nodes = np.arange(len(colours))
    return np.stack([nodes[:-1], nodes[1:]], axis=1), np.array(colours, float)[:, None]


def test_large_supervoxels_need_both_colour_and_orientation():
    edges, features = chain(0, 5, 20, 21, 22)
    tilted = [0, np.cos(np.radians(14)), np.sin(np.radians(14))]
    orientations = np.array([ALONG, np.negative(ALONG), ALONG, ACROSS, tilted])
    merged = rules.by_colour_and_orientation(edges, features, np.full(5, 100), orientations)
    assert merged.tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("colours", "expected"),
    [((0, 18, 33), [False, True]), ((0, 15, 30), [True, False]), ((0, 25, 50), [False, False])],
)
def test_a_small_supervoxel_joins_one_neighbour_whichever_way_it_lies(colours, expected):
    sizes, orientations = np.array([100, 5, 100]), np.array([ALONG, ACROSS, ALONG])
    merged = rules.by_colour_and_orientation(*chain(*colours), sizes, orientations)
    assert merged.tolist() == expected


def test_dead_ends_join_their_neighbour():
    assert rules.by_single_neighbour(*chain(0, 15, 16, 60)).tolist() == [True, False, False]


def test_a_neighbourhood_merges_only_if_all_of_it_is_alike():
    merged = rules.by_similar_neighbourhood(*chain(90, 0, 3, 6, 50, 52, 90))
    assert merged.tolist() == [False, True, True, False, False, False]


def test_overclustering_merges_within_colour_clusters():
    edges, features = chain(0, 1, 50, 51, 100, 101, 150, 151)
    merged = rules.by_overclustering(edges, features, np.ones(8), count=2, factor=2)
    assert merged.tolist() == [True, False] * 3 + [True]
    more_than_colours = rules.by_overclustering(*chain(0, 0, 9), np.ones(3), count=9, factor=5)
    assert more_than_colours.tolist() == [True, False]


def test_no_edges_merge_nothing():
    edges, features = chain(0)
    sizes = np.ones(1)
    assert rules.by_colour_and_orientation(edges, features, sizes, np.array([ALONG])).shape == (0,)
    assert rules.by_single_neighbour(edges, features).shape == (0,)
    assert rules.by_similar_neighbourhood(edges, features).shape == (0,)
    assert rules.by_overclustering(edges, features, sizes, 1, 2).shape == (0,)
    assert rules.join_within_range(edges, features, features).tolist() == [0]


def test_a_drifting_chain_is_cut_where_its_range_runs_out():
    edges, drift = chain(0, 0.2, 0.4, 0.6, 0.8)
    low = np.hstack([np.zeros_like(drift), drift])
    assert rules.join_within_range(edges, low, low + 0.05).tolist() == [0, 0, 0, 1, 1]
    assert rules.join_within_range(edges[::-1], low, low + 0.05).tolist() == [0, 0, 1, 1, 1]
    assert low[:, 1].tolist() == drift.ravel().tolist()


@pytest.mark.parametrize("count", [1, 9, 25])
def test_the_mixture_counts_separate_colours(count):
    rng = np.random.default_rng(count)
    features = np.repeat(rng.uniform(-150, 150, (count, 4)), 3000 // count, axis=0)
    found = rules.dirichlet_count(features + rng.normal(0, 5, features.shape))
    assert found == pytest.approx(count, abs=2)


def test_the_mixture_copes_with_next_to_nothing():
    assert [rules.dirichlet_count(50 * np.eye(4)[:rows]) for rows in range(3)] == [0, 1, 2]
    assert rules.dirichlet_count(np.ones((100, 4))) == 1
