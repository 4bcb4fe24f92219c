"""Accuracy floors of the whole pipeline, on small simulated stacks."""

import numpy as np
import pytest
import tifffile
from sklearn.metrics import adjusted_rand_score

import bbseg
from bbseg.read.text.swc import Tree
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import SECOND_OWNERS, open_store

pytestmark = pytest.mark.usefixtures("labels_only")

SMALL = {"shape": (32, 96, 96), "neurons": 5, "seed": 3}
SEEDS = range(3, 6)
VOXEL_SIZE = (0.5, 0.4, 0.4)


@pytest.fixture
def segment(tmp_path):
    def run(image, **options):
        options = {"voxel_size": VOXEL_SIZE, "overwrite": True} | options
        return np.asarray(bbseg.segment(image, tmp_path / "out.ome.zarr", **options).neurons)

    return run


@pytest.fixture(scope="module")
def imaged():
    return simulate(Simulation(**SMALL, microscope=Microscope()))


@pytest.fixture(scope="module")
def imaged_labels(imaged, tmp_path_factory):
    out = tmp_path_factory.mktemp("imaged") / "out.ome.zarr"
    return np.asarray(bbseg.segment(imaged.image, out, voxel_size=VOXEL_SIZE).neurons)


def agreement(a, b):
    either = (a > 0) | (b > 0)
    return adjusted_rand_score(a[either], b[either])


def mean_scores(segment, simulations, **options):
    scores = [score(segment(each.image, **options), each.truth) for each in simulations]
    return np.mean([(s.labels, s.ari, s.f1) for s in scores], axis=0)


def straight(start, stop, radius):
    return Tree(np.array([start, stop], float), np.full(2, radius), np.array([-1, 0]))


def test_the_papers_simulation(segment):
    made = [simulate(Simulation(**SMALL | {"seed": seed})) for seed in SEEDS]
    labels, ari, f1 = mean_scores(segment, made)
    assert labels == pytest.approx(5, abs=0.5) and ari > 0.95 and f1 > 0.95
    labels, ari, f1 = mean_scores(segment, made, preset="paper", neurons=5)
    assert labels == 5 and ari > 0.7 and f1 > 0.8


def test_the_papers_preset_estimates_a_count(segment):
    simulated = simulate(Simulation(**SMALL))
    assert 4 <= segment(simulated.image, preset="paper").max() <= 12


def under_a_microscope(**faults):
    return [
        simulate(Simulation(**SMALL | {"seed": s}, microscope=Microscope(**faults))) for s in SEEDS
    ]


def test_under_a_microscope(segment):
    labels, _, f1 = mean_scores(segment, under_a_microscope())
    assert labels == pytest.approx(5, abs=0.5) and f1 > 0.93


def test_uneven_blocks_give_nearly_the_labels_of_one(segment, imaged, imaged_labels):
    assert agreement(segment(imaged.image, block=(19, 41, 37)), imaged_labels) > 0.95


@pytest.mark.parametrize(
    ("convert", "least"),
    [
        (lambda image: image * 16, 0.999),
        (lambda image: (image / 4096).astype(">f4"), 0.999),
        (lambda image: image.astype(np.int16) - 2048, 0.999),
        (lambda image: np.rint(image / 16).clip(0, 255).astype(np.uint8), 0.9),
    ],
    ids=["times 16", "big-endian float", "signed", "8-bit"],
)
def test_the_number_type_does_not_matter(segment, imaged, imaged_labels, convert, least):
    assert agreement(segment(convert(imaged.image)), imaged_labels) > least


def test_container_and_axis_order_do_not_matter(segment, imaged, imaged_labels, tmp_path):
    path = tmp_path / "stäck one.TIF"
    tifffile.imwrite(path, imaged.image.swapaxes(0, 1), imagej=True, byteorder=">")
    np.testing.assert_array_equal(segment(path), imaged_labels)
    np.testing.assert_array_equal(segment(imaged.image.T, axes="XYZC"), imaged_labels)


def test_the_order_of_the_channels_changes_no_label_and_no_colour(imaged, tmp_path):
    order = [2, 0, 3, 1]
    plain, turned = (
        bbseg.segment(image, tmp_path / name, voxel_size=VOXEL_SIZE)
        for name, image in (("plain", imaged.image), ("turned", imaged.image[order]))
    )
    np.testing.assert_array_equal(turned.supervoxels, plain.supervoxels)
    np.testing.assert_array_equal(turned.neurons, plain.neurons)
    before, after = (
        open_store(r.location).supervoxels().read(0)["colour"] for r in (plain, turned)
    )
    np.testing.assert_array_equal(after, before[:, order])


def test_padding_nans_and_useless_channels_do_no_harm(segment, imaged, imaged_labels):
    image = np.pad(imaged.image.astype(np.float32), [(0, 2), (3, 0), (0, 70), (21, 0)])
    image[5] = 4095
    image[np.random.default_rng(0).random(image.shape) < 1e-4] = np.nan
    labels = segment(image)
    inside = labels[3:, :96, 21:]
    assert inside.sum() == labels.sum()
    assert score(inside, imaged.truth).f1 > score(imaged_labels, imaged.truth).f1 - 0.02


def test_corrections_undo_shift_and_cross_talk(segment):
    clean = mean_scores(segment, under_a_microscope())[2]
    for fault in ({"shift_voxels": 2}, {"cross_talk": 0.25}):
        faulty = under_a_microscope(**fault)
        assert mean_scores(segment, faulty, unmix=faulty[0].optics.mixing)[2] > clean - 0.03, fault


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unmix": np.eye(3)}, "must be 4×4"),
        ({"unmix": np.ones((4, 4))}, "cannot be inverted"),
        ({"shifts": np.zeros((3, 3))}, "a row for each of the 4 channels"),
        ({"shifts": np.full((4, 3), 900)}, "exceeds half the stack"),
    ],
)
def test_corrections_that_cannot_work_are_refused(segment, imaged, options, message):
    with pytest.raises(bbseg.BbsegError, match=message):
        segment(imaged.image, **options)


@pytest.mark.parametrize("channels", [1, 2, 18])
def test_any_number_of_channels(segment, channels):
    trees = [straight((4, y, 0), (9, y + 3, 38), 0.7) for y in (5, 15, 25)]
    colours = np.random.default_rng(4).uniform(0.3, 1, (3, channels))
    colours[:, :2] = np.array([(1, 0.3), (0.6, 0.6), (0.3, 1)])[:, :channels]
    settings = Simulation(shape=(24, 80, 96), channels=channels, microscope=Microscope())
    simulated = simulate(settings, trees, colours)
    found = score(segment(simulated.image), simulated.truth)
    assert found.labels == 3 and found.f1 > 0.97


@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("noise", [0, 5])
def test_nothing_is_found_in_nothing(segment, noise, preset):
    image = np.random.default_rng(0).normal(100, noise, (3, 20, 48, 48))
    assert not segment(image, preset=preset).any()


def test_a_hollow_dendrite_and_its_soma_are_one_neuron(segment):
    points = np.array([(10, 16, 9), (10, 16, 17), (10, 20, 46)], float)
    tree = Tree(points, np.array([6, 2, 1.6]), np.array([-1, 0, 1]))
    settings = Simulation(shape=(40, 80, 120), microscope=Microscope(membrane_um=0.4))
    simulated = simulate(settings, [tree], [(0.9, 0.3, 0.6, 0.2)])
    light = simulated.clean[0] - np.median(simulated.clean[0])
    assert light[20, 40, 22] < 0.2 * light.max()
    labels = segment(simulated.image)
    assert labels.max() == 1
    assert labels[light > 0.4 * light.max()].mean() > 0.98


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_crossing_belongs_to_both_neurons(segment, tmp_path, preset):
    trees = [straight((6, 13, 0), (6, 13, 26), 1.2), straight((6, 0, 13), (6, 26, 13), 1.2)]
    settings = Simulation(shape=(24, 64, 64), channels=3, colour_step=0.01, noise=0.05)
    simulated = simulate(settings, trees, [(0.8, 0.1, 0.1), (0.1, 0.7, 0.2)])
    labels = segment(simulated.image, preset=preset, neurons=2)
    store = open_store(tmp_path / "out.ome.zarr")
    seconds = store.tables.read_table("supervoxels")["neuron"][store.root.array(SECOND_OWNERS)[:]]
    both = (labels > 0) & (seconds > 0) & (labels != seconds)
    shared = simulated.truth.shared
    assert score(labels, simulated.truth).f1 > 0.9
    assert both[shared].mean() > 0.3 and both[~shared].sum() < shared.sum()
