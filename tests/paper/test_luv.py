import numpy as np
import pytest
from scipy.spatial.distance import pdist

from bbseg.paper.luv import fit_basis, luv_features, triplets


def test_three_channels_keep_the_cie_distances():
    black_white_red = np.array([[0.0, 0, 0], [1, 1, 1], [1, 0, 0]])
    published = [[0, 0, 0], [100, 0, 0], [53.24, 175.01, 37.76]]
    assert pdist(luv_features(black_white_red)) == pytest.approx(pdist(published), abs=0.05)


def test_one_channel_is_lightness():
    assert pdist(luv_features(np.array([[0.0], [1.0]]))) == pytest.approx([100], abs=0.01)


def test_two_channels_tell_hue_and_brightness_apart():
    features = luv_features(np.array([[1.0, 0], [0, 1], [1, 1], [0.5, 0.5]]))
    assert features.shape == (4, 2)
    assert pdist(features).min() > 20


def test_a_basis_gives_parts_the_features_of_the_whole():
    colours = np.random.default_rng(0).random((300, 4))
    basis = fit_basis(colours)
    whole = luv_features(colours)
    assert luv_features(colours[:7], basis) == pytest.approx(whole[:7])
    assert (np.diff(whole.var(axis=0)) < 0).all()


@pytest.mark.parametrize("channels", [6, 18, 40])
def test_many_channels_use_few_triplets_evenly(channels):
    chosen = np.array(triplets(channels))
    assert len({frozenset(row) for row in chosen if len(set(row)) == 3}) == 2 * channels
    assert all((np.bincount(part) == 2).all() for part in chosen.T)


def test_distances_grow_with_the_channels_as_the_colour_radius_does():
    def spread(channels):
        rng = np.random.default_rng(0)
        colours = rng.random((500, channels))
        basis = fit_basis(colours)
        moved = basis.transform(colours + rng.normal(0, 0.03, colours.shape))
        return np.linalg.norm(moved - basis.transform(colours), axis=1).mean()

    assert spread(18) / spread(4) == pytest.approx(np.sqrt(18 / 4), rel=0.25)


@pytest.mark.parametrize("rows", [0, 1])
def test_a_basis_from_next_to_nothing_still_separates_colours(rows):
    basis = fit_basis(np.full((rows, 4), 0.5))
    assert pdist(basis.transform(np.eye(4))).min() > 50
    assert basis.transform(np.empty((0, 4))).shape == (0, 4)
