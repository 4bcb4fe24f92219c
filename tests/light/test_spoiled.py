"""A stack that is spoiled as acquisitions are must give the labels of the clean one."""

import io

import numpy as np
import pytest
from known_faults import failing
from PIL import Image
from scipy import ndimage

import bbseg
from bbseg.config import Settings
from bbseg.grid import Block
from bbseg.light.calibration import stage as calibrate
from bbseg.light.denoising.stage import denoised
from bbseg.light.scale.stage import working
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import SUPERVOXELS, open_store

pytestmark = pytest.mark.usefixtures("labels_only")

SCENE = {"shape": (32, 96, 96), "neurons": 3, "channels": 3, "seed": 5, "foreground": 0.02}
TISSUE = {"autofluorescence": 0.1, "puncta": 300, "padding_voxels": 9}
COLOURS = np.array([(1, 0.3, 0.2), (0.2, 0.9, 0.4), (0.3, 0.2, 0.8)])


def imaged(**faults):
    stained = "counterstain" in faults
    settings = Simulation(**SCENE | {"channels": 3 + stained}, microscope=Microscope(**faults))
    trees = [neuron.tree for neuron in simulate(Simulation(**SCENE)).neurons]
    return simulate(settings, trees, np.pad(COLOURS, [(0, 0), (0, stained)]))


@pytest.fixture
def segment(tmp_path):
    def run(image, **options):
        result = bbseg.segment(image, tmp_path / "out", voxel_size=(0.5, 0.4, 0.4), **options)
        return np.asarray(result.neurons), open_store(tmp_path / "out").record()["warnings"]

    return run


@pytest.fixture(scope="module")
def clean():
    return imaged()


def check(labels, truth):
    found = score(labels, truth)
    far = ~ndimage.maximum_filter(truth.labels > 0, 5)
    assert found.f1 > 0.9 and found.stray < 0.05
    assert (labels[far] > 0).sum() < 0.05 * (labels > 0).sum()


@pytest.mark.parametrize(
    "faults",
    [
        {"autofluorescence": 0.05, "puncta": 300},
        {"tile_steps": 0.3, "slice_steps": 0.15},
        {"smoothing_voxels": 1},
        {"beads": 0.6},
    ],
    ids=lambda faults: "+".join(faults),
)
def test_simulated_faults(segment, faults):
    simulated = imaged(**faults)
    check(segment(simulated.image)[0], simulated.truth)


def jpeg(image):
    def compressed(plane):
        Image.fromarray(plane).save(buffer := io.BytesIO(), "jpeg", quality=75, subsampling=0)
        return np.asarray(Image.open(buffer))

    planes = np.moveaxis(image / 10, 0, -1).clip(0, 255).astype(np.uint8)
    return np.moveaxis([compressed(plane) for plane in planes], -1, 0)


def eight_bits(image):
    """The noise is left far below one grey level."""
    return (ndimage.gaussian_filter(image, (0, 0.5, 1, 1)) // 48).astype(np.uint8)


def masked(image):
    return image * (ndimage.gaussian_filter(image.max(axis=0), 1) > 260)


def in_medium(image):
    padded = np.random.default_rng(0).normal(100, 8, np.add(image.shape, (0, 11, 37, 0)))
    padded[:, 11:, 37:] = image + 150
    return padded


def with_blank_slices(image):
    return np.pad(image, [(0, 0), (5, 0), (0, 0), (19, 0)])


def beside_a_strip_of_tissue(image):
    return image + 110 * (np.arange(96) >= 86)


def beside_a_corner_of_tissue(image):
    return image + 130 * (np.indices((96, 96)).sum(axis=0) < 22)


SLIVERS = [beside_a_strip_of_tissue, beside_a_corner_of_tissue]


@pytest.mark.parametrize(
    "spoil", [jpeg, eight_bits, masked, in_medium, with_blank_slices, *SLIVERS]
)
def test_faults_after_acquisition(segment, clean, spoil):
    labels = segment(spoil(clean.image))[0]
    inside = labels[-32:, -96:, -96:]
    check(inside, clean.truth)
    assert (inside > 0).sum() > 0.98 * (labels > 0).sum()


@pytest.mark.parametrize(
    "stain", ["transmitted", failing("neuropil", because="a branch stays apart"), "nuclei"]
)
def test_a_counterstain_is_left_out_and_named(segment, stain):
    simulated = imaged(counterstain=stain)
    labels, warnings = segment(simulated.image)
    check(labels, simulated.truth)
    assert len(warnings) == 1 and "3' " in warnings[0] and "left out" in warnings[0]


def test_an_alpha_channel_is_left_out_unless_it_is_asked_for(segment, clean):
    alpha = np.full_like(clean.image[:1], 4095)
    alpha[..., :21] = 0
    image = np.concatenate([alpha, clean.image])
    labels, warnings = segment(image)
    check(labels, clean.truth)
    assert "0' " in warnings[0] and "left out" in warnings[0]
    assert not segment(image, channels=[0, 1, 2, 3], overwrite=True)[1]


@pytest.mark.parametrize(
    ("faults", "seed"),
    [
        ({"smoothing_voxels": 1.5}, 5),
        (TISSUE, 5),
        (TISSUE, 7),
        failing(TISSUE, 6, because="glowing tissue is a label"),
    ],
)
def test_an_empty_field_gives_no_neuron(segment, faults, seed):
    settings = Simulation(**SCENE | {"seed": seed}, microscope=Microscope(**faults))
    assert not segment(simulate(settings, []).image)[0].any()


@pytest.mark.parametrize(("cells", "least"), [(300, 0.7), (600, 0.6)])
def test_packed_cell_bodies_stay(tmp_path, cells, least):
    size_um, microscope = (1.5, 1.5, 1.5), Microscope(photons=1000)
    scene = {"shape": (20, 64, 64), "neurons": cells, "layout": "cells", "voxel_size_um": size_um}
    simulated = simulate(Simulation(**scene, microscope=microscope))
    result = bbseg.segment(simulated.image, tmp_path / "out", voxel_size=size_um)
    assert score(np.asarray(result.neurons), simulated.truth).f1 > least


def test_a_dim_branch_that_a_threshold_has_kept_is_labelled(segment):
    image, along = np.zeros((1, 16, 96, 96)), np.arange(22, 90)
    image[0, 7:10, 20:23, 4:92] = 220
    for y in along:
        image[0, 7:10, y, y - 2 : y + 3] = np.maximum(image[0, 7:10, y, y - 2 : y + 3], 30)
    image = ndimage.gaussian_filter(image, (0, 0.7, 0.7, 0.7))
    image = np.rint(image * np.random.default_rng(0).normal(1, 0.05, image.shape))
    labels = segment(np.where(image >= 22, image, 0).astype(np.uint8))[0]
    assert labels[8, 21, 10] and (labels[8, along, along] > 0).mean() > 0.9


def test_a_quiet_medium_is_passed_over_but_not_a_faint_neurite_in_it(tmp_path, clean):
    """The noise is about 22. Passing over must keep even what is too faint for the threshold."""
    medium = np.random.default_rng(0).normal(100, 0.5, (3, 32, 96, 128))
    medium[0, 15:17, 8:88, 40:42] += 60
    medium[0, 5:7, 8:88, 40:42] += 110
    image = np.concatenate([clean.image, medium], axis=3)
    labels = np.asarray(bbseg.segment(image, tmp_path / "out", block=(32, 96, 112)).neurons)
    store = working(open_store(tmp_path / "out"))
    block, light = (
        store.geometry.grid[1],
        denoised(store, Block(0, (0, 0, 0), labels.shape), Settings()),
    )
    assert labels[5, 12:84, 136].all() and light[0, 15, 12:84, 136].all()
    lit = block.near(*calibrate.lit_boxes(store, block, calibrate.measured(store)), 2)
    assert lit.start[2] <= 136 and 138 <= lit.stop[2] < 160


def test_the_level_of_a_quiet_medium_is_not_raised_by_the_noise_of_the_tissue(tmp_path, clean):
    medium = np.random.default_rng(0).normal(100, 0.5, (3, 32, 96, 128))
    bbseg.segment(np.concatenate([clean.image, medium], axis=3), tmp_path / "out")
    store, box = open_store(tmp_path / "out"), Block(0, (0, 0, 128), (32, 96, 224))
    level = calibrate.background_at(store, box).level
    np.testing.assert_allclose(level, 100, atol=0.5)


@pytest.mark.parametrize("light", [25, 12])
def test_a_threshold_that_is_lowered_afterwards_finds_the_faintest_light(tmp_path, clean, light):
    medium = np.random.default_rng(0).normal(100, 0.1, (3, 32, 96, 128))
    medium[0, 12:18, 8:88, 40:46] += light
    image, found = np.concatenate([clean.image, medium], axis=3), []
    for how in ({}, {"supervoxels": {"threshold": 0.3}}):
        bbseg.segment(image, tmp_path / "out", block=(32, 96, 112), config=how)
        found.append(open_store(tmp_path / "out").root.array(SUPERVOXELS)[15, 12:84, 138])
    assert not found[0].any() and found[1].all()


@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_border_without_data_changes_no_label(segment, clean, filler):
    image = clean.image.astype(np.float32)
    padded = np.pad(image, [(0, 0), (3, 2), (21, 0), (5, 9)], constant_values=filler)
    before, after = segment(image)[0], segment(padded, overwrite=True)[0]
    np.testing.assert_array_equal(after, np.pad(before, [(3, 2), (21, 0), (5, 9)]))
