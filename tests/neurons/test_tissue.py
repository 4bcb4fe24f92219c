"""Whole, single neurons where colours repeat."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import bbseg
from bbseg.read.text.swc import Tree
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import REPORT

SIZE_UM = (1.0, 0.5, 0.5)
STAINED = Microscope(
    photons=500, haze=0.002, autofluorescence=0.006, puncta=60, beads=0.4, hue_drift=0.1
)
RED, GREEN, BLUE = np.eye(3) * 0.8


def path(*points, radius=0.6):
    return Tree(np.array(points, float), np.full(len(points), radius), np.arange(len(points)) - 1)


def drawn(trees, colours, microscope=STAINED):
    settings = Simulation(
        shape=(24, 128, 200),
        voxel_size_um=SIZE_UM,
        channels=3,
        colour_step=0,
        microscope=microscope,
    )
    return simulate(settings, trees, colours)


@pytest.fixture
def segment(tmp_path, request):
    request.getfixturevalue("labels_only")
    return lambda image, **options: bbseg.segment(
        image, tmp_path / "out", voxel_size=SIZE_UM, **options
    )


@pytest.fixture(scope="module")
def brains(tmp_path_factory):
    """Three simulations in a row, each with its result."""
    scene = {"shape": (48, 200, 200), "layout": "tracts", "neurons": 7, "somata": True}
    scene |= {"channels": 3, "colours": "on-off", "dimmest": 0.2, "colour_step": 0}
    found = []
    for seed in range(900, 903):
        made = simulate(Simulation(**scene, seed=seed, voxel_size_um=SIZE_UM, microscope=STAINED))
        out = tmp_path_factory.mktemp("brain") / "out"
        found.append((made, bbseg.segment(made.image, out, voxel_size=SIZE_UM)))
    return found


def agreement(before, after):
    """The share of the voxels that both label on which their labels agree, the lesser way round."""
    both = (before > 0) & (after > 0)
    assert both.sum() > 0.9 * (before > 0).sum()
    overlap = np.histogram2d(before[both], after[both], np.arange(100))[0]
    return min(overlap.max(axis=0).sum(), overlap.max(axis=1).sum()) / both.sum()


def test_neurons_with_repeating_colours_come_out_whole(brains):
    scores = [score(np.asarray(result.neurons), made.truth) for made, result in brains]
    assert np.mean([s.f1 for s in scores]) > 0.8 and np.mean([s.stray for s in scores]) < 0.15


def test_a_shifted_crop_in_other_blocks_gives_the_same_neurons(brains, segment):
    crop, found = np.s_[1:, 3:, 5:], []
    for made, result in brains:
        after = segment(made.image[:, *crop], block=(29, 71, 90), overwrite=True).neurons
        found.append(agreement(np.asarray(result.neurons)[crop], np.asarray(after)))
    assert np.mean(found) > 0.9


def test_other_blocks_give_nearly_the_same_supervoxels(brains, segment):
    image, found = brains[0][0].image[:, :, 40:160, 40:160], []
    for block in ((48, 64, 120), (25, 33, 41)):
        result = segment(image, block=block, denoiser="none", overwrite=True)
        found.append(np.asarray(result.supervoxels))
    lit = (found[0] > 0) & (found[1] > 0)
    assert adjusted_rand_score(found[0][lit], found[1][lit]) > 0.9


def test_a_mirror_image_with_its_channels_reversed_gives_the_same_neurons(brains, segment):
    found = []
    for made, result in brains:
        after = segment(made.image[::-1, :, :, ::-1], overwrite=True).neurons
        found.append(agreement(np.asarray(result.neurons), np.asarray(after)[..., ::-1]))
    assert np.mean(found) > 0.9


@pytest.mark.parametrize("aside", [0.4, 0])
def test_a_neurite_is_followed_along_a_bundle_and_over_dark_gaps(segment, aside):
    red = path((12, 8, 5), (12, 30 - aside, 35), (12, 30 - aside, 60), (12, 8, 95))
    green = path((12, 55, 5), (12, 30 + aside, 35), (12, 30 + aside, 60), (12, 55, 95))
    beads = [path((5, 58 - x / 9, x), (5, 57.5 - x / 9, x + 4.5)) for x in range(10, 88, 8)]
    image = drawn([red, green, *beads], [RED, GREEN, *[BLUE] * 10]).image
    labels = np.asarray(segment(image).neurons)
    assert 0 != labels[12, 38, 40] == labels[12, 38, 155] != labels[12, 85, 40]
    assert 0 != labels[12, 85, 40] == labels[12, 85, 155]
    assert 0 != labels[5, 113, 24] == labels[5, 97, 168]


FRAME = [path((1, 1, 1), (23, 1, 99)), path((23, 63, 1), (1, 63, 99))]


@pytest.mark.parametrize("others", [FRAME, []])
def test_a_fibre_in_the_glare_of_a_bundle_stays_its_own(segment, others):
    rng = np.random.default_rng(0)
    offsets = rng.normal(0, 1.2, (8, 2))
    bundle = [path((12 + z, 30 + y, 10), (12 + z, 34 + y, 90)) for z, y in offsets]
    fibre = path((12, 28.5, 15), (12, 32, 85))
    glaring = STAINED.model_copy(update={"scatter": 0.4})
    image = drawn(
        [*bundle, fibre, *others], [*[RED / 2] * 8, GREEN, *[BLUE] * len(others)], glaring
    ).image
    labels = np.asarray(segment(image).neurons)
    green, red = (labels[image[c] > image[1 - c] + 300] for c in (1, 0))
    own = np.bincount(green).argmax()
    assert own and (green == own).mean() > 0.7 and (red == own).mean() < 0.05


def test_the_setting_decides_whether_colour_alone_joins(segment):
    frame = [path((3, 2, 2), (21, 62, 50)), path((21, 2, 98), (3, 62, 60))]
    twins = [path((12, 14, 35), (12, 10, 70)), path((12, 55, 8), (12, 30, 10), (12, 40, 20))]
    image = drawn(frame + twins, [GREEN, BLUE, RED, RED]).image
    for by_colour in (None, False, True):
        labels = np.asarray(
            segment(image, config={"clustering": {"join_by_colour": by_colour}}).neurons
        )
        first, second = labels[12, 24, 105], labels[12, 85, 18]
        assert first and second and (first == second) == bool(by_colour)


@pytest.mark.usefixtures("labels_only")
def test_a_dim_neuron_with_a_large_soma_is_not_taken_for_tissue(tmp_path):
    settings = Simulation(shape=(32, 200, 200), neurons=3, foreground=0.015, somata=True)
    colours = np.array([(0.9, 0.2, 0.1, 0.5), (0.1, 0.3, 0.9, 0.8), (0.04, 0.23, 0.13, 0.15)])
    simulated = simulate(settings, colours=colours)
    result = bbseg.segment(simulated.image, tmp_path / "out", voxel_size=settings.voxel_size_um)
    assert (
        min(match.f1 for match in score(np.asarray(result.neurons), simulated.truth).matches) > 0.9
    )


def test_a_thick_axon_in_one_channel_is_not_cut_where_it_branches(segment):
    trunk = path((12, 8, 3), (12, 30, 40), (12, 34, 97), radius=1.4)
    branches = [
        path((12, y, x), (12 + z, y + 24 * side, x + 8), radius=1.1)
        for y, x, z, side in ((30, 40, 6, 1), (31.4, 60, -6, -1), (32.8, 80, 4, 1))
    ]
    image = drawn(
        [trunk, *branches], [RED] * 4, Microscope(photons=500, scatter=0.3, beads=0.2)
    ).image[:1]
    assert np.asarray(segment(image).neurons).max() == 1


def test_confidence_and_fragments_tell_good_neurons_from_the_rest(brains):
    rows = []
    for made, result in brains:
        table = result.table(skeletons=False)
        f1 = {m.label: m.f1 for m in score(np.asarray(result.neurons), made.truth).matches}
        good = [f1.get(neuron, 0) > 0.85 for neuron in table["neuron"]]
        rows += zip(good, table["fragment"], table["confidence"], strict=True)
        page = result._store.root.read_bytes(REPORT).decode()
        assert ("Loose fragments" in page) == ("fragment" in table["kind"])
    good, fragment, confidence = map(np.array, zip(*rows, strict=True))
    assert not fragment[good].any()
    assert confidence[good].mean() > 0.7 > confidence[~good].mean()
