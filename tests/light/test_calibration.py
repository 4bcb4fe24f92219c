import numpy as np
import pytest
from scipy import ndimage

from bbseg.grid import Block, Geometry
from bbseg.light.calibration import fields
from bbseg.light.calibration.noise import cell_noise, measure_noise
from bbseg.light.calibration.shot import shot_slopes
from bbseg.light.calibration.stage import patches_at_once
from bbseg.light.calibration.survey import CELL, PATCH, survey
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Microscope, Simulation

SHAPE = (32, 96, 96)
BOX = Block(0, (0, 0, 0), SHAPE)


def camera(photons, gain=12, seed=0):
    return 100.0 + gain * np.random.default_rng(seed).poisson(photons)


def bars():
    """Three channels of 4 photons, with bars of up to 100."""
    photons = np.full((3, *SHAPE), 4.0)
    photons[:, 8:14, 10:16] += np.array([100, 50, 30])[:, None, None, None]
    photons[:, 20:26, 40:46] += np.array([20, 60, 90])[:, None, None, None]
    return photons


def noise_of(image):
    cells = survey(image)[1]
    return measure_noise(cells.chosen(np.ones(cells.peak.shape[1:], bool)), [image])


def background_of(image, voxel_um=0.5):
    (dark, cells), noise, patches = survey(image), noise_of(image), BOX.coarser(PATCH)
    rough = cell_noise(cells.roughness, cells.grain)
    field = fields.noise_field(rough, cells.level, noise, (voxel_um,) * 3)
    field = fields.at_patches(field, BOX.coarser(CELL), patches)
    rough = fields.at_patches(rough, BOX.coarser(CELL), patches)
    levels = fields.level_field(dark, rough, noise, (voxel_um,) * 3)
    return fields.background_of(levels, patches, field, patches), noise


def light_of(image):
    background, noise = background_of(image)
    return fields.light_above(image, BOX, background, noise.sigma)


def test_level_noise_and_shot_noise_are_measured():
    image = camera(bars())
    noise = noise_of(image)
    np.testing.assert_allclose(noise.level, 148, atol=4)
    np.testing.assert_allclose(noise.sigma, 24, rtol=0.12)
    np.testing.assert_allclose(shot_slopes([noise.signal(image)]), 0.5, rtol=0.25)


def test_the_measured_noise_does_not_rise_in_steps():
    white, true = np.random.default_rng(0).normal(size=(1, 32, 192, 192)), np.linspace(10, 15, 12)
    found = [noise_of(np.rint(100 + sigma * white)).sigma[0] for sigma in true]
    assert np.ptp(np.log(found / true)) < 0.02


# Half-way between two grey levels, rounding makes blotches that are a texture indeed.
@pytest.mark.parametrize(("level", "most"), [(0.1, 1), (7, 1), (0.5, 3)])
@pytest.mark.parametrize("step", [1, 257])
def test_a_background_that_rounding_has_flattened_is_data_and_no_texture(level, most, step):
    smooth = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(3, *SHAPE)), (0, 1, 3, 3)
    )
    image = step * np.rint(level + 0.25 * smooth / smooth.std() + bars() - 4).clip(0)
    noise = noise_of(image)
    assert not noise.cut.any()
    assert (0.5 * step < noise.sigma).all() and (noise.sigma < most * step).all()


def test_sharp_edges_do_not_pass_for_shot_noise():
    image = 10 * np.roll(bars(), 1, (1, 2)) + np.random.default_rng(0).normal(0, 20, (3, *SHAPE))
    assert shot_slopes([noise_of(image).signal(image)]).max() < 0.03


def test_stabilising_evens_out_both_fields_of_noise_and_can_be_undone():
    rough = np.tile(np.repeat([1, 3], 4).astype(np.float32), (1, 20, 8, 1))
    mean = np.where(np.arange(64) < 32, 100, 0)[:, None]
    variance = rough.repeat(8, 2).repeat(8, 3) ** 2 + 0.5 * mean
    signal = np.random.default_rng(0).normal(mean, variance**0.5).astype(np.float32)
    stable, scaling = signal.copy(), (np.zeros(3, int), rough, np.array([0.5]))
    fields.stabilise(stable, np.ones(len(stable)), *scaling)
    np.testing.assert_allclose(stable.reshape(20, 2, 32, 2, 32).std(axis=(0, 2, 4)), 1, atol=0.1)
    fields.unstabilise(stable, *scaling)
    np.testing.assert_allclose(stable, signal, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("filler", [0, np.nan, np.inf])
@pytest.mark.parametrize("where", [np.s_[..., 37:], np.s_[:, 1::5], np.s_[1, 17:]])
def test_what_is_no_data_changes_neither_noise_nor_background(filler, where):
    image = camera(bars())
    image[where] = filler
    background, noise = background_of(image)
    np.testing.assert_allclose(noise.sigma, 24, rtol=0.15)
    np.testing.assert_allclose(background.level, 148, atol=15)
    assert not light_of(image)[where].any()


def test_constant_channels_get_no_weight():
    image = camera(bars())
    image[1], image[2] = 0, 4095
    assert (noise_of(image).gain > 0).tolist() == [True, False, False]


def test_background_follows_haze_but_not_a_cell_body():
    haze = np.broadcast_to(np.linspace(4, 10, SHAPE[2]), (1, *SHAPE))
    photons = haze.copy()
    photons[:, 4:28, 30:70, 30:70] += 200
    light = light_of(camera(photons))
    error = ndimage.uniform_filter(light - 12 * (photons - haze), (1, 16, 9, 9))
    assert light[0, 4:28, 30:70, 30:70].mean() == pytest.approx(2400, rel=0.04)
    assert np.abs(error[..., :20, :]).max() < 20


@pytest.mark.parametrize("where", [np.s_[..., 43:], np.s_[:, :, :51, :45], np.s_[:, 3::4]])
def test_a_step_in_the_background_leaves_no_light_along_it(where):
    image = camera(np.full((1, *SHAPE), 4.0))
    image[where] += 200
    assert ndimage.uniform_filter(light_of(image), (1, 1, 5, 1)).clip(0).mean((1, 2)).max() < 15


def test_the_noise_field_rises_in_rough_tissue():
    rng = np.random.default_rng(0)
    image = 200 + rng.normal(0, np.where(np.arange(96) < 48, 10, 30), (1, *SHAPE))
    background, noise = background_of(image)
    field = background.noise * noise.sigma
    assert np.median(field[..., :4]) == pytest.approx(10, rel=0.2)
    assert np.median(field[..., 8:]) == pytest.approx(30, rel=0.2)


def test_packed_cells_are_told_from_textured_tissue_and_smoothed_noise():
    rng = np.random.default_rng(0)
    blobs = ndimage.gaussian_filter(rng.normal(size=(3, *SHAPE)), (0, 1.5, 1.5, 1.5))
    blobs /= blobs.std()
    assert noise_of(camera(300 * np.exp(0.7 * blobs))).packed
    assert not noise_of(camera(300 * np.exp(0.7 * blobs[[0, 0, 0]]))).packed
    assert not noise_of(1000 + 50 * blobs).packed


@pytest.mark.parametrize("seed", range(4))
def test_dense_neurites_are_not_taken_for_packed_cells(seed):
    scene = Simulation(shape=SHAPE, neurons=8, foreground=0.15, seed=seed, microscope=Microscope())
    assert not noise_of(simulate(scene).image).packed


def test_the_noise_field_follows_a_corner_of_glowing_tissue_but_not_of_packed_neurites():
    rng, corner = np.random.default_rng(0), np.s_[:, :, :32, :32]
    texture = ndimage.gaussian_filter(rng.normal(size=(1, *SHAPE)), (0, 1, 1, 1))[corner]
    for glow, least, most in ((900, 8, 100), (0, 0, 2)):
        image = rng.normal(200, 10, (1, *SHAPE))
        image[:, 4::8, 8::16, 40:] += 300
        image[corner] += glow + 100 * texture / texture.std()
        assert least < np.median(background_of(image)[0].noise[:, :, :3, :3]) < most


@pytest.mark.parametrize(("channels", "pixel_um"), [(3, 0.5), (4, 0.1), (18, 0.5)])
def test_a_huge_stacks_background_is_worked_out_in_tasks_of_a_blocks_size(channels, pixel_um):
    size_um, names = (1, pixel_um, pixel_um), ("",) * channels
    patches = patches_at_once(Geometry((2000, 9000, 9000), size_um, (0, 0, 0), names, SHAPE))
    seen = np.add(patches, 2 * np.array(fields.level_reach(size_um)))
    assert 2**22 < channels * seen.prod() <= 2**24
