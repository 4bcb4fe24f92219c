import numpy as np
import pytest
from scipy import ndimage

from bbseg.grid import Block, Grid
from bbseg.read.text.swc import Tree
from bbseg.simulation import imaging
from bbseg.simulation.memory import simulate
from bbseg.simulation.neuron import draw
from bbseg.simulation.scene import arrange, coloured
from bbseg.simulation.settings import Microscope, Simulation

PERFECT = {"blur_voxels": (0, 0, 0), "uneven": 0, "fading": 0, "haze": 0, "offset_counts": 0}


def rod(start, end, radius):
    return Tree(np.array([start, end], float), np.full(2, float(radius)), np.array([-1, 0]))


def cube(channels=2, microscope=None, **changes):
    """A noiseless 32 µm cube; `microscope` lists the faults of an otherwise ideal one."""
    values = {"shape": (32, 32, 32), "voxel_size_um": (1, 1, 1), "colour_step": 0, "noise": 0}
    optics = None if microscope is None else Microscope(**PERFECT | microscope)
    return Simulation(channels=channels, microscope=optics, **values | changes)


ALONG_X, ALONG_Y = rod((16, 16, -5), (16, 16, 40), 3), rod((16, -5, 16), (16, 40, 16), 3)
ALONG_Z = rod((-5, 16, 16), (40, 16, 16), 3)


def test_a_tube_has_its_volume_whatever_the_voxel_shape():
    truth = simulate(cube(shape=(64, 128, 32), voxel_size_um=(0.5, 0.25, 1)), [ALONG_X]).truth
    assert np.count_nonzero(truth.labels) * 0.125 == pytest.approx(np.pi * 9 * 32, rel=0.03)
    line = truth.rows["voxel"][truth.rows["centre"]]
    assert line.tolist() == [[32, 64, x] for x in range(32)]


def test_a_neurite_thinner_than_a_voxel_stays_connected():
    labels = simulate(cube(), [rod((1, 2, 3), (30, 19, 27), 0.01)]).truth.labels
    assert ndimage.label(labels, np.ones((3, 3, 3)))[1] == 1
    assert labels[1, 2, 3] == labels[30, 19, 27] == 1


def test_shared_voxels_add_their_colours_and_saturate():
    made = simulate(cube(saturation=0.8), [ALONG_X, ALONG_Y], [[0.2, 0.6], [0.4, 0.6]])
    assert made.image[:, 16, 16, 0] / 65535 == pytest.approx([0.25, 0.75], abs=1e-4)
    assert made.image[:, 16, 16, 16] / 65535 == pytest.approx([0.75, 1], abs=1e-4)
    assert np.array_equal(made.truth.shared, made.image[1] == 65535)


def test_white_noise_has_its_sigma_and_is_independent():
    made = simulate(cube(noise=0.05), [rod((16, 16, 15), (16, 16, 17), 40)], [[0.5, 0.5]])
    noise = (made.image - made.clean).reshape(2, -1) / 65535
    assert noise.std(axis=1) == pytest.approx(0.05, rel=0.03)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.03


def walk(**changes):
    settings = cube(shape=(1, 1, 4000), colour_step=0.02, **changes)
    (neuron,) = coloured(settings, [rod((0, 0, 0), (0, 0, 3999), 0.1)])
    return draw(neuron, settings)["light"] - neuron.colour


def test_colour_is_a_random_walk_along_a_neurite():
    offsets = walk(anchored=0)
    assert (offsets[0] == 0).all()
    assert np.diff(offsets, axis=0).std() == pytest.approx(0.02, rel=0.05)
    assert (offsets[25:] - offsets[:-25]).std() == pytest.approx(0.02 * 5, rel=0.2)


def test_anchored_voxels_keep_the_colour_from_drifting():
    offsets = walk(anchored=0.1)
    assert (offsets == 0).all(axis=1).mean() == pytest.approx(0.1, abs=0.02)
    assert offsets.std() < 0.07


@pytest.mark.parametrize("layout", ["slab", "volume"])
def test_default_arbors_are_about_as_dense_as_the_papers(layout):
    settings = Simulation(layout=layout, channels=1)
    trees = arrange(settings)
    voxels = np.concatenate([draw(n, settings)["voxel"] for n in coloured(settings, trees)])
    assert 0.04 < len(voxels) / np.prod(settings.shape) < 0.055
    thickness = np.ptp(np.quantile(voxels[:, 0], [0.05, 0.95]))
    assert thickness < 35 if layout == "slab" else thickness > 70
    for tree in trees:
        assert (tree.parents < np.arange(len(tree.parents))).all()
        assert (tree.radii[1:] <= tree.radii[tree.parents[1:]]).all()
        assert np.count_nonzero(np.bincount(tree.parents[1:]) > 1) > 20


def test_generated_arbors_fill_the_share_asked_for():
    settings = Simulation(shape=(60, 120, 120), channels=1, layout="volume", foreground=0.1)
    assert (simulate(settings).truth.labels > 0).mean() == pytest.approx(0.1, rel=0.2)


def test_more_placements_lessen_the_overlap():
    def shared(placements):
        settings = Simulation(shape=(24, 80, 80), channels=1, placements=placements)
        truth = simulate(settings).truth
        return truth.shared.sum() / np.count_nonzero(truth.labels)

    assert shared(32) < 0.8 * shared(1)


def test_the_seed_decides_the_stack_and_noise_moves_no_neuron():
    first, again, quiet, other = (
        simulate(Simulation(shape=(16, 48, 48), **changes))
        for changes in ({}, {}, {"noise": 0.01}, {"seed": 1})
    )
    assert np.array_equal(first.image, again.image)
    assert np.array_equal(first.clean, quiet.clean)
    assert not np.array_equal(first.truth.labels, other.truth.labels)


def test_shot_noise_grows_with_the_light_above_the_offset():
    settings = cube(microscope={"photons": 50, "offset_counts": 100})
    made = simulate(settings, [rod((16, 16, -5), (16, 16, 40), 12)], [[0.2, 0.8]])
    inside = made.image[:, made.truth.labels > 0] - 100.0
    assert inside.mean(axis=1) ** 2 / inside.var(axis=1) == pytest.approx([10, 40], rel=0.06)
    assert (made.image[:, made.truth.labels == 0] == 100).all()


def test_blur_has_its_width_on_each_axis():
    dot = rod((16, 16, 16), (16, 16, 16), 0.1)
    clean = simulate(cube(1, {"blur_voxels": (2, 1, 0.8)}), [dot]).clean[0]
    offsets = np.indices(clean.shape) - 16
    widths = [np.average(along**2, weights=clean) ** 0.5 for along in offsets]
    assert widths == pytest.approx([2, 1, 0.8], rel=0.02)


def test_the_recorded_mixing_is_the_one_applied():
    made = simulate(cube(3, {"cross_talk": 0.2}), [ALONG_X], [[1, 0.5, 0]])
    assert made.optics.mixing @ [1, 0.5, 0] == pytest.approx([1, 0.7, 0.1])
    assert made.clean[:, 16, 16, 16] / made.clean.max() == pytest.approx([1, 0.7, 0.1])


@pytest.mark.parametrize("z", [7, 23])
def test_the_recorded_shifts_are_the_ones_applied(z):
    faults = {"blur_voxels": (0.7, 0.7, 0.7), "shift_voxels": 1.5, "shift_growth_voxels": 1}
    made = simulate(cube(3, faults), [rod((z, 16, 16), (z, 16, 16), 2)], [[1, 1, 1]])
    expected = made.optics.shifts_voxels.copy()
    assert np.linalg.norm(expected, axis=1) == pytest.approx([0, 1.5, 1.5])
    found = np.array([ndimage.center_of_mass(channel) for channel in made.clean])
    expected[:, 0] += np.array([0, 0.5, 1]) * found[:, 0] / 31
    assert found - [z, 16, 16] == pytest.approx(expected, abs=0.03)


def test_light_fades_with_depth():
    made = simulate(cube(microscope={"fading": 0.5}), [ALONG_Z])
    left = made.clean[:, -1, 16, 16] / made.clean[:, 0, 16, 16]
    assert left == pytest.approx(made.optics.transmission, rel=1e-4)
    assert left == pytest.approx(0.5, abs=0.17)


def test_uneven_filling_changes_brightness_but_not_hue():
    made = simulate(cube(microscope={"uneven": 0.3}), [ALONG_X], [[0.2, 0.4]])
    first, second = made.clean[:, made.truth.labels > 0]
    assert 0.15 < np.log(first).std() < 0.45
    assert second / first == pytest.approx(2, rel=1e-4)


def test_haze_is_a_smooth_background():
    haze = simulate(cube(1, {"haze": 0.1}), []).clean[0] / (imaging.EXPOSURE * 4095)
    assert 0.04 < haze.mean() < 0.25
    assert np.abs(np.diff(haze)).max() < 0.1 * np.ptp(haze)


def test_membrane_labelling_hollows_a_soma_and_thick_dendrite_but_no_twig():
    points = np.array([[16.0, 16, 8], [16, 16, 17], [16, 16, 26], [16, 22, 26], [16, 30, 26]])
    tree = Tree(points, np.array([6, 2.5, 2.5, 0.8, 0.8]), np.arange(5) - 1)
    made = simulate(cube(1, {"membrane_um": 1}), [tree], [[1]])
    plane = made.clean[0, 16] / made.clean.max()
    assert plane[22, 8] == plane[18, 22] == plane[27, 26] == 1
    assert 0 < plane[16, 8] == plane[16, 22] < 0.1
    assert made.truth.labels[16, 16, 8] == 1


def test_somata_are_added_on_request():
    assert all(tree.radii[0] >= 4 for tree in arrange(cube(neurons=2, somata=True)))
    assert all(tree.radii.max() < 2 for tree in arrange(cube(neurons=2)))


def test_blocks_leave_no_seams():
    faults = Microscope(shift_voxels=2, shift_growth_voxels=2, cross_talk=0.1)
    settings = cube(microscope=faults.model_dump())
    voxels = draw(coloured(settings, arrange(settings))[0], settings)
    whole = imaging.expected_light(Block(0, (0, 0, 0), settings.shape), voxels, settings, 1)
    for block in Grid(settings.shape, (15, 9, 20)):
        part = imaging.expected_light(block, voxels, settings, 1)
        np.testing.assert_allclose(part, whole[block.region], atol=1e-5)


@pytest.mark.parametrize(("colours", "most"), [("random", 60), ("on-off", 7), ("copies", 45)])
def test_colours_repeat_as_their_code_allows(colours, most):
    settings = cube(3, colours=colours, dimmest=0.1)
    drawn = np.array([neuron.colour for neuron in coloured(settings, [ALONG_X] * 60)])
    brightness = drawn.max(axis=1, keepdims=True)
    codes = drawn > 0 if colours == "on-off" else (drawn / brightness * 4).round()
    assert most / 2.5 < len(np.unique(codes, axis=0)) <= most
    assert (drawn == 0).any() == (colours != "random") and brightness.max() > 5 * brightness.min()


@pytest.mark.parametrize(
    "faults",
    [
        {"autofluorescence": 0.1},
        {"puncta": 3000, "blur_voxels": (1, 1, 1), "scatter": 0.3},
        {"slice_steps": 0.2, "tile_steps": 0.1},
        {"counterstain": "neuropil"},
    ],
)
def test_blemishes_add_light_that_does_not_depend_on_the_block(faults):
    settings, nothing = cube(microscope=faults), simulate(cube(), []).truth.rows
    voxels = nothing | {"light": np.empty((0, 2))}
    whole, part = Block(0, (0, 0, 0), settings.shape), Block(0, (5, 9, 20), (17, 32, 31))
    light = imaging.expected_light(whole, voxels, settings, 1)
    assert light.std() > 1e-3
    np.testing.assert_allclose(
        imaging.expected_light(part, voxels, settings, 1), light[part.region], atol=1e-5
    )


@pytest.mark.parametrize("layout", ["tracts", "fibres", "cells"])
def test_every_layout_makes_trees_in_the_stack(layout):
    settings = Simulation(shape=(40, 80, 80), neurons=6, layout=layout, somata=True)
    trees = arrange(settings)
    assert all((tree.parents < 0).sum() == 1 for tree in trees)
    assert len(np.unique(simulate(settings).truth.rows["neuron"])) == len(trees) == 6
