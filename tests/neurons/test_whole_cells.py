"""Large cells come out whole, and what is not one whole cell is not passed off as one."""

import numpy as np
import pytest

import bbseg
from bbseg.read.text.swc import Tree
from bbseg.simulation import cortex, tracts
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import open_store

pytestmark = pytest.mark.usefixtures("labels_only")

SEEDS = range(3)
FIELD = {"shape": (28, 176, 176), "voxel_size_um": (2, 1, 1), "colour_step": 0, "radius_um": 0.8}
OPTICS = Microscope(soma_gain=10, thinning=0.5, gaps=0.01, halo=0.25, aberration=1.2, photons=300)
PLAIN = np.array([(0.8, 0.1, 0.1), (0.1, 0.8, 0.1), (0.1, 0.7, 0.7), (0.7, 0.1, 0.7)])


@pytest.fixture
def segment(tmp_path):
    def run(trees, colours, seed, **changes):
        scene = FIELD | {"channels": len(colours[0]), "seed": seed, "microscope": OPTICS} | changes
        made, size_um = simulate(Simulation(**scene), trees, colours), scene["voxel_size_um"]
        result = bbseg.segment(made.image, tmp_path / "out", voxel_size=size_um, overwrite=True)
        labels = np.asarray(result.neurons)
        return labels, score(labels, made.truth), result.table(skeletons=False)

    return run


def cells(seed, places, reach=70):
    rng = np.random.default_rng(seed)
    return [
        cortex.grow(rng, np.array([28.0, y, x]), rng.normal(size=3), 7, reach, 0.8, 0.3)
        for y, x in places
    ]


def test_four_cortical_cells_in_plain_colours_are_four_sure_labels(segment):
    places = (60, 60), (65, 115), (115, 70), (110, 120)
    found = [segment(cells(seed, places), PLAIN, seed)[1:] for seed in SEEDS]
    assert np.mean([scores.f1 for scores, _ in found]) > 0.95
    for scores, table in found:
        whole = sorted(match.label for match in scores.matches)
        assert table["neuron"][table["confidence"] >= 0.7].tolist() == whole


@pytest.mark.parametrize("seed", SEEDS)
def test_two_somata_of_one_colour_are_two_neurons(segment, seed):
    places = (55, 55), (120, 120), (50, 125)
    labels = segment(cells(seed, places, 55), PLAIN[[0, 0, 1]], seed)[0]
    assert len({0, *(labels[14, y, x] for y, x in places)}) == 4


@pytest.mark.parametrize("seed", SEEDS)
def test_a_piece_with_no_soma_and_no_way_out_is_a_loose_fragment(segment, seed):
    line = tracts.chain(np.linspace((26, 75, 85), (30, 100, 115), 20), 1)
    trees = [*cells(seed, ((45, 45), (130, 130))), line]
    labels, _, table = segment(trees, PLAIN[[0, 1, 3]], seed)
    assert table["neuron"][table["fragment"]].tolist() == [labels[14, 87, 100]]


def test_cells_whose_somata_are_sixty_voxels_wide_are_labelled(segment):
    field = {"shape": (72, 200, 200), "voxel_size_um": (1, 1, 1)}
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        trees = [
            cortex.grow(rng, np.array([36.0, y, y]), rng.normal(size=3), 30, 110, 1.2, 0.3)
            for y in (60, 140)
        ]
        _, scores, table = segment(trees, [(0.7, 0.05, 0.7), (0.05, 0.7, 0.7)], seed, **field)
        assert scores.f1 > 0.9 and not table["fragment"][:2].any()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tangle_of_one_colour_is_no_sure_neuron(segment, seed, tmp_path):
    rng, size = np.random.default_rng(seed), np.array([56, 88, 88])
    trees = []
    for _ in range(10):
        trunk = np.linspace((28, 0, 44), (28, 45, 44), 45) + rng.normal(0, 1.2, 3)
        axon = tracts.chain(trunk, 0.5)
        trees.append(tracts.tufted(rng, axon, len(trunk) - 1, 120, 0.4, size))
    field = {"shape": (56, 176, 176), "voxel_size_um": (1, 0.5, 0.5), "microscope": Microscope()}
    table = segment(trees, np.full((10, 1), 0.5), seed, **field)[2]
    assert table["confidence"][0] < 0.5
    (warning,) = open_store(tmp_path / "out").record()["warnings"]
    assert "tangles of several neurons of one colour: 1" in warning


def test_spines_of_another_hue_stay_with_their_dendrite(segment):
    points = np.array([(8, 10, 0), (8, 12, 14), (9, 9, 36), (6, 22, 28)], float)
    dendrite = Tree(points, np.array([0.6, 0.6, 0.5, 0.35]), np.array([-1, 0, 1, 1]))
    optics = Microscope(blur_voxels=(0.8, 1.6, 1.6), halo=0.3, halo_um=(4, 1.3, 1.3), spine_hue=0.7)
    field = {"shape": (16, 210, 300), "voxel_size_um": (1, 0.12, 0.12), "spines": 1}
    for seed in SEEDS:
        labels, scores, _ = segment([dendrite], [(0.3, 0.7)], seed, **field, microscope=optics)
        assert labels.max() == 1 and scores.f1 > 0.95
