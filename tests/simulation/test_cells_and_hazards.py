from contextlib import nullcontext

import numpy as np
import pytest
from scipy import ndimage, stats

from bbseg.cli import simulate as cli
from bbseg.files.folder import Folder
from bbseg.grid import Block, Grid
from bbseg.read.text.swc import Tree
from bbseg.simulation import imaging, quick, stored
from bbseg.simulation.arbors import Cell
from bbseg.simulation.memory import simulate
from bbseg.simulation.neuron import draw
from bbseg.simulation.scene import arrange, coloured
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.workers.runner import Runner

PERFECT = {"blur_voxels": (0, 0, 0), "uneven": 0, "fading": 0, "haze": 0, "offset_counts": 0}
FULL = imaging.EXPOSURE * 4095  # the pixel value of colour 1


def rod(start, end, radius):
    return Tree(np.array([start, end], float), np.full(2, float(radius)), np.array([-1, 0]))


def ideal(faults, **changes):
    """A 32 µm cube of one channel, under a microscope that has only these faults."""
    values = {"shape": (32, 32, 32), "voxel_size_um": (1, 1, 1), "colour_step": 0, "noise": 0}
    microscope = Microscope(**PERFECT | faults)
    return Simulation(microscope=microscope, **values | {"channels": 1} | changes)


def cell_with_stem(length):
    points = np.array([[16.0, 16, 8], [16, 16, 14], [16, 16, 8 + length]])
    return Cell(points, np.array([6.0, 1, 1]), np.array([-1, 0, 1]), (0,))


def test_cortical_cells_have_a_soma_with_tapering_stems():
    settings = Simulation(layout="cortex", somata=True, neurons=20, soma_um=12)
    stems = []
    for neuron in coloured(settings, arrange(settings)):
        tree, (centre, radius) = neuron.tree, neuron.soma
        assert 4.8 <= radius <= 7.2 and (centre > 0).all() and (centre < settings.size_um).all()
        assert (tree.parents < np.arange(len(tree.parents))).all() and (tree.parents[1:] >= 0).all()
        away = np.linalg.norm(tree.points - centre, axis=1) / radius
        assert tree.radii[(away > 1) & (away < 1.5)].mean() > 1.5 * tree.radii[away > 4].mean()
        stems.append((tree.parents == 0).sum() - 3)  # but for the soma's ends and the axon
    assert 5 <= np.median(stems) <= max(stems) <= 10


def test_without_somata_cortical_dendrites_enter_from_outside():
    made = simulate(Simulation(layout="cortex", neurons=6, shape=(40, 80, 80), channels=1))
    for centre, radius in (neuron.soma for neuron in made.neurons):
        assert np.maximum(-centre, centre - made.settings.size_um).max() > radius
    assert len(np.unique(made.truth.rows["neuron"])) >= 5


@pytest.mark.parametrize("layout", ["slab", "tracts", "cells"])
def test_a_neuron_knows_its_soma(layout):
    settings = Simulation(shape=(40, 80, 80), neurons=3, layout=layout, somata=True)
    for neuron in coloured(settings, arrange(settings)):
        thickest = neuron.tree.radii.argmax()
        assert neuron.soma.radius_um == neuron.tree.radii[thickest] >= 2
        away = np.linalg.norm(neuron.soma.centre_um - neuron.tree.points[thickest])
        assert away < neuron.soma.radius_um
    assert coloured(settings, [rod((0, 0, 0), (9, 9, 9), 5)])[0].soma is None


def test_a_soma_outshines_its_stem_but_for_its_nucleus():
    made = simulate(ideal({"soma_gain": 20, "nucleus": 0.75}), [cell_with_stem(23)], [[0.1]])
    plane = made.clean[0, 16] / FULL
    assert [plane[16, 8], plane[22, 8], plane[16, 28]] == pytest.approx([0.5, 2, 0.1], rel=1e-4)


def test_spines_are_in_the_mask_but_not_the_centre_line_and_have_their_own_hue():
    fine = {"shape": (48, 48, 200), "voxel_size_um": (0.1, 0.1, 0.1), "channels": 3}
    shaft, axon = ([rod((2.4, 2.4, 0), (2.4, 2.4, 20), radius)] for radius in (0.5, 0.2))
    bare, spiny = (
        simulate(ideal({"spine_hue": 0.5}, spines=per_um, **fine), shaft, [[0.2, 0.2, 0.2]])
        for per_um in (0, 1)
    )
    lines = [made.truth.rows["voxel"][made.truth.rows["centre"]] for made in (bare, spiny)]
    assert np.array_equal(*lines)
    spines = spiny.truth.labels > bare.truth.labels
    assert 10 <= ndimage.label(spines, np.ones((3, 3, 3)))[1] <= 30
    assert ndimage.label(spiny.truth.labels, np.ones((3, 3, 3)))[1] == 1
    assert np.array_equal(spiny.clean[:, ~spines], bare.clean[:, ~spines])
    assert np.ptp(np.log(spiny.clean[:, spines].mean(axis=1))) > 0.1
    smooth = (simulate(ideal({}, spines=per_um, **fine), axon).truth.labels for per_um in (0, 1))
    assert np.array_equal(*smooth)


@pytest.mark.parametrize("z", [8.0, 9.0, 9.9])
def test_partial_volumes_keep_the_light_of_a_neurite_between_distant_slices(z):
    settings = ideal({"partial_volume": True}, shape=(6, 64, 8), voxel_size_um=(4, 0.1, 0.1))
    light = simulate(settings, [rod((z, 3.2, -2), (z, 3.2, 3), 0.5)], [[1]]).clean[0] / FULL
    assert light[:, :, 4].sum() * 4 * 0.1 == pytest.approx(np.pi * 0.5**2, rel=0.5)


def test_thin_neurites_are_dimmer():
    rods = [rod((16, 8, -5), (16, 8, 40), 1), rod((16, 24, -5), (16, 24, 40), 2)]
    clean = simulate(ideal({"thinning": 1}, radius_um=1), rods, [[0.5], [0.5]]).clean[0]
    assert clean[16, [8, 24], 16] / FULL == pytest.approx([0.5, 1])


def test_gaps_are_dark_mostly_short_and_still_the_neurons():
    settings = ideal({"gaps": 0.05}, shape=(1, 1, 20_000), voxel_size_um=(0.2, 0.2, 0.2))
    made = simulate(settings, [rod((0, 0, 0), (0, 0, 4000), 0.1)], [[1]])
    lengths = 0.2 * np.bincount(ndimage.label(made.clean.ravel() < 0.31 * FULL)[0])[1:]
    assert len(lengths) == pytest.approx(200, rel=0.25)
    assert 0.75 < (lengths < 2.5).mean() < 0.97 and made.truth.labels.all()


def test_hue_changes_steadily_from_soma_to_tip():
    settings = ideal({"hue_gradient": 0.5}, shape=(32, 32, 100), channels=2)
    first, second = simulate(settings, [cell_with_stem(90)], [[0.5, 0.5]]).clean[:, 16, 16, 8:98]
    steps = np.diff(np.log(first / second))
    assert steps == pytest.approx(steps.mean(), rel=0.01) and abs(steps.sum()) > 0.05


@pytest.mark.parametrize("pixel_um", [1, 0.25])
def test_a_halo_takes_its_share_and_reaches_further_along_z(pixel_um):
    side = round(16 / pixel_um)
    grid = {"shape": (40, side, side), "voxel_size_um": (1, pixel_um, pixel_um)}
    ball = [rod((20, 8, 8), (20, 8, 8), 1)]
    sharp, light = (
        simulate(ideal({"halo": share, "halo_um": (4, 2, 2)}, **grid), ball, [[1]]).clean[0]
        for share in (0, 0.3)
    )
    skirts = light - 0.7 * sharp
    assert skirts.sum() == pytest.approx(0.3 * sharp.sum(), rel=0.02)
    middle = side // 2
    assert skirts[25, middle, middle] > 4 * skirts[20, middle, middle + round(5 / pixel_um)] > 0


@pytest.mark.parametrize("debris", [{"lipofuscin": 6}, {"vessels": 1}])
def test_debris_glows_with_one_broad_spectrum_and_is_no_neuron(debris):
    made = simulate(ideal(debris, channels=3, neurons=0))
    lit = made.clean[:, made.clean[0] > 0]
    ratios = lit / lit[0]
    assert lit.shape[1] > 30 and not made.truth.labels.any()
    assert np.ptp(ratios, axis=1).max() < 1e-4 and ratios.min() > 0.5 and ratios.max() < 2


def test_each_dye_has_a_texture_of_its_own():
    clean = simulate(ideal({"dye_texture": 0.1}, channels=2, neurons=0)).clean.reshape(2, -1)
    assert (clean.std(axis=1) > 0.3 * clean.mean(axis=1)).all()
    assert abs(np.corrcoef(clean)[0, 1]) < 0.2


@pytest.mark.parametrize(("name", "along", "across"), [("x", 2, 1), ("y", 1, 2)])
def test_stripes_shade_neurons_and_background_alike(name, along, across):
    tube = [rod((16, 16, -5), (16, 16, 40), 5)]
    even, striped = (
        simulate(ideal({"haze": 0.1, "stripes": depth, "stripe_axis": name}), tube, [[1]]).clean[0]
        for depth in (0, 0.4)
    )
    shade = np.log(striped / even)
    assert shade.std(axis=across).mean() > 0.25 > 10 * shade.std(axis=along).mean()


def test_eight_bits_and_a_masked_background():
    faults = {"bits": 8, "haze": 0.05, "mask_below": 0.5, "photons": 1000}
    made = simulate(ideal(faults), [rod((16, 16, -5), (16, 16, 40), 3)], [[3]])
    assert np.array_equal(made.image[0], 255 * made.truth.labels)


@pytest.mark.parametrize("mean", [0.2, 3, 7.9, 8, 100])
def test_quick_noise_follows_poissons_law(mean):
    light = np.full(200_000, mean / 50, np.float32)
    counts = np.rint(50 * quick.noisy(np.random.default_rng(0), light, 50, 0)).astype(int)
    found = np.bincount(counts).cumsum() / len(counts)
    assert np.abs(found - stats.poisson.cdf(np.arange(len(found)), mean)).max() < 0.006
    white = quick.noisy(np.random.default_rng(0), 0 * light, 50, 0.1)
    assert white.std() == pytest.approx(0.1, rel=0.01)


def test_quick_blur_is_the_same_blur():
    faults = {"blur_voxels": (1, 0.7, 2), "shift_voxels": 2, "scatter": 0.2}
    slow, fast = (simulate(ideal(faults | {"quick": q}, channels=2)).clean for q in (False, True))
    np.testing.assert_allclose(fast, slow, atol=0.01)


HAZARDS = {"halo": 0.4, "lipofuscin": 8, "vessels": 2, "stripes": 0.4, "dye_texture": 0.05}


def test_hazards_leave_no_seams_between_blocks():
    faults = HAZARDS | {"halo_um": (2, 1.5, 1.5), "shift_voxels": 1, "quick": True}
    settings = ideal(faults, shape=(24, 70, 70), voxel_size_um=(1, 0.4, 0.4), channels=2)
    voxels = draw(coloured(settings, arrange(settings))[0], settings)
    whole = imaging.expected_light(Block(0, (0, 0, 0), settings.shape), voxels, settings, 1)
    for block in Grid(settings.shape, (15, 23, 41)):
        part = imaging.expected_light(block, voxels, settings, 1)
        np.testing.assert_allclose(part, whole[block.region], atol=1e-5)


@pytest.mark.parametrize("neurons", [0, 3])
def test_stored_cells_and_hazards_equal_those_in_memory(tmp_path, monkeypatch, neurons):
    monkeypatch.setattr(imaging, "default_block", lambda *_: (16, 32, 32))
    monkeypatch.setattr("bbseg.workers.cluster.connect", lambda *_: nullcontext(Runner()))
    out = str(tmp_path / "a.zarr")
    tissue = cli.Tissue(
        shape="16,60,60", channels=2, neurons=neurons, layout="cortex", somata=True, spines=1
    )
    optics = cli.Optics(**HAZARDS, halo_um="2,1,1", soma_gain=5, gaps=0.05, partial_volume=True)
    cli.simulate(out, tissue=tissue, optics=optics)
    made = simulate(Simulation(**stored.read_record(stored.root_of(out))["settings"]))
    assert made.settings.microscope.halo_um == (2, 1, 1) and len(made.neurons) == neurons
    assert np.array_equal(Folder.at(out).array("0")[:], made.image)
    assert np.array_equal(Folder.at(out).array("labels/truth/0")[:], made.truth.labels)
