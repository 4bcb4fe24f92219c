"""The filter that a run denoises with by default."""

import numpy as np
import pytest
from scipy import ndimage

from bbseg.light.denoising.bilateral import HALO, bilateral


def filtered(image, least=1.5):
    bilateral(image := np.array(image, np.float32, order="C"), least)
    return image


@pytest.fixture
def lines():
    """Two bright lines of one voxel, side by side, and the same with noise."""
    clean = np.zeros((3, 12, 14, 150), np.float32)
    clean[0, 5, 6], clean[1, 5, 7] = 12, 12
    return clean, clean + np.random.default_rng(0).normal(size=clean.shape)


def test_noise_goes_and_touching_lines_keep_their_colours(lines):
    clean, noisy = lines
    found = filtered(noisy, least=-1)
    assert np.std(found - clean) < 0.3 and np.std((found - clean)[:, 5, 6:8]) < 0.7
    np.testing.assert_allclose(found[:, 5, 6:8].mean(axis=2), clean[:, 5, 6:8, 0], atol=0.3)


def test_noise_goes_from_a_steep_slope_but_no_light_spills_over_an_edge():
    x = np.broadcast_to(np.arange(60), (1, 12, 14, 60))
    noise = np.random.default_rng(0).normal(size=x.shape)
    assert np.std((filtered(20 + 8 * x + noise) - 20 - 8 * x)[..., 2:-2]) < 0.35
    assert filtered(10 * (x >= 30) + noise, least=-1)[..., 29].mean() < 0.5


def test_a_box_with_its_halo_and_a_mirror_image_agree_with_the_whole(lines):
    whole, inner = filtered(lines[1]), np.s_[:, HALO:-HALO, HALO:-HALO, HALO:-HALO]
    box = np.s_[:, 1:11, 3:12, 17:140]
    np.testing.assert_allclose(filtered(lines[1][box])[inner], whole[box][inner], atol=1e-4)
    flip = np.s_[:, ::-1, ::-1, ::-1]
    np.testing.assert_allclose(filtered(lines[1][flip])[flip], whole, atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 1, 5, 70), (1, 2, 1, 3), (3, 7, 9, 2)])
def test_dark_light_of_any_shape_is_only_smoothed(shape):
    image = np.random.default_rng(0).random(shape)
    smooth = image
    for axis in (1, 2, 3):
        smooth = ndimage.convolve1d(smooth, [0.15, 0.7, 0.15], axis, mode="nearest")
    np.testing.assert_allclose(filtered(image, least=9), smooth, atol=1e-5)
