import numpy as np
import pytest

from bbseg.grid import Block
from bbseg.voxels import background
from bbseg.voxels.calibration import measure_noise, stabilise, unstabilise

SHAPE = (32, 96, 96)


def camera(photons, gain=12, seed=0):
    return 100.0 + gain * np.random.default_rng(seed).poisson(photons)


def bars():
    """Three channels of 4 photons, with bars of up to 100."""
    photons = np.full((3, *SHAPE), 4.0)
    photons[:, 8:14, 10:16] += np.array([100, 50, 30])[:, None, None, None]
    photons[:, 20:26, 40:46] += np.array([20, 60, 90])[:, None, None, None]
    return photons


def test_level_noise_and_shot_noise_are_measured():
    noise = measure_noise([camera(bars())])
    np.testing.assert_allclose(noise.level, 148, atol=4)
    np.testing.assert_allclose(noise.sigma, 24, rtol=0.08)
    np.testing.assert_allclose(noise.shot, 0.5, rtol=0.2)


def test_sharp_edges_do_not_pass_for_shot_noise():
    image = 10 * np.roll(bars(), 1, (1, 2)) + np.random.default_rng(0).normal(0, 20, (3, *SHAPE))
    assert measure_noise([image]).shot.max() < 0.03


def test_stabilising_evens_out_shot_noise_and_can_be_undone():
    signal = ((camera(np.full((1, 20, 50, 50), 200.0)) - 148) / 24).astype(np.float32)
    stable = stabilise(signal.copy(), np.array([0.5]))
    assert signal.std() > 6 and stable.std() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(unstabilise(stable, np.array([0.5])), signal, rtol=1e-4)


@pytest.mark.parametrize("filler", [0, np.nan, np.inf])
def test_padding_changes_neither_noise_nor_background(filler):
    image = camera(bars())
    image[..., 37:] = filler
    noise = measure_noise([image])
    np.testing.assert_allclose(noise.sigma, 24, rtol=0.1)
    levels = background.smooth_levels(background.cell_levels(image, noise)[0], noise, (1, 1, 1))
    np.testing.assert_allclose(levels, 148, atol=10)


def test_constant_channels_get_no_weight():
    image = camera(bars())
    image[1], image[2] = 0, 4095
    assert (measure_noise([image]).gain > 0).tolist() == [True, False, False]


def test_background_follows_haze_but_not_a_cell_body():
    haze = np.broadcast_to(np.linspace(4, 10, SHAPE[2]), (1, *SHAPE))
    photons = haze.copy()
    photons[:, 4:28, 30:70, 30:70] += 200
    image = camera(photons)
    noise = measure_noise([image])
    levels = background.smooth_levels(background.cell_levels(image, noise)[0], noise, (0.5,) * 3)
    cells, box = Block(0, (0, 0, 0), levels.shape[1:]), Block(0, (0, 0, 0), SHAPE)
    error = background.at_voxels(levels[0], cells, box) - (100 + 12 * haze[0])
    assert np.abs(error).max() < 1.2 * noise.sigma[0]
