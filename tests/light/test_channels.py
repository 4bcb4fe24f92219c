import numpy as np
import pytest
from scipy import ndimage

from bbseg.grid import TILE, Grid
from bbseg.light.calibration import channels
from bbseg.light.calibration.noise import contrast_of, measure_noise
from bbseg.light.calibration.survey import CELL, survey
from bbseg.light.calibration.tiles import boxes

SHAPE = (32, 192, 256)
PLACES = np.ogrid[tuple(map(slice, SHAPE))]
SEEDS = range(3)


def ball(centre, radius):
    """Slices are twice as far apart as pixels."""
    z, y, x = (place - middle for place, middle in zip(PLACES, centre, strict=True))
    return 4 * z**2 + y**2 + x**2 <= radius**2


def tube(rng, radius, through=None):
    z, y, x = PLACES
    k, j, i = rng.uniform(0.3, 0.7, 3) * SHAPE if through is None else through
    rise, slope = rng.uniform(-1, 1, 2) * [0.03, 0.6]
    bend = 6 * np.sin((x - i) / 40)
    return 4 * (z - k - rise * (x - i)) ** 2 + (y - j - slope * (x - i) - bend) ** 2 <= radius**2


def thick_dendrite(rng):
    return 60.0 * tube(rng, rng.uniform(8, 16))


def forked_dendrite(rng):
    fork = rng.uniform(0.4, 0.6, 3) * SHAPE
    return 60.0 * np.any([tube(rng, 13, fork) for _ in range(3)], axis=0)


def winding_dendrites(rng):
    lit = np.zeros(SHAPE, bool)
    for start in rng.random((20, 3)) * SHAPE:
        ways = ndimage.gaussian_filter1d(rng.normal(size=(150, 3)), 10, axis=0)
        path = start + np.cumsum(ways / np.linalg.norm(ways, axis=1)[:, None], axis=0) / [2, 1, 1]
        lit[*path[((path >= 0) & (path < SHAPE)).all(axis=1)].astype(int).T] = True
    return 60.0 * (ndimage.distance_transform_edt(~lit, (2, 1, 1)) < 5)


def large_soma(rng):
    centre = rng.uniform(0.4, 0.6, 3) * SHAPE
    return np.maximum(60.0 * ball(centre, 45), 15 * tube(rng, 2, centre))


def blurred_soma(rng):
    return ndimage.gaussian_filter(100.0 * ball(rng.uniform(0.4, 0.6, 3) * SHAPE, 20), (4, 8, 8))


def bright_somata(rng):
    centres = rng.uniform(0.15, 0.85, (6, 3)) * SHAPE
    return np.max([np.maximum(3e3 * ball(c, 11), 40 * tube(rng, 2, c)) for c in centres], axis=0)


def nuclei(rng, radius=7, count=30):
    return 60.0 * np.any([ball(c, radius) for c in rng.random((count, 3)) * SHAPE], axis=0)


def beside_axons(rng, light):
    """A stack whose first channel shows `light`, and its second thin axons."""
    axons = 60.0 * np.any([tube(rng, 2) for _ in range(4)], axis=0)
    photons = ndimage.gaussian_filter(np.array([light, axons], np.float32), (0, 0.7, 0.7, 0.7))
    return (100 + 4 * rng.poisson(photons + 3)).astype(np.uint16)


def left_out(stack, pixels_um=(0.1, 0.4), most=24):
    """The verdict, which must be the same at each size of pixel."""
    cells, grid = survey(stack)[1], Grid(SHAPE, TILE)
    rich = contrast_of(cells).clip(0, 8) ** 2 + cells.data
    richness = boxes(rich, np.floor_divide(TILE, CELL)).sum(axis=-1).reshape(len(stack), -1).T
    chosen = channels.richest_tiles(np.arange(len(grid)), richness, most)
    tiles = [stack[:, *grid[k].region] for k in chosen]
    cells = cells.chosen(np.ones(rich.shape[1:], bool))
    measured = (cells, channels.object_counts(cells), measure_noise(cells, tiles), tiles)
    first, *others = (channels.other_channels(*measured, (2 * um, um, um)) for um in pixels_um)
    assert all(other == first for other in others)
    return first


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "dye",
    [thick_dendrite, forked_dendrite, winding_dendrites, large_soma, blurred_soma, bright_somata],
)
def test_a_dye_with_little_that_is_thin_is_kept(dye, seed):
    rng = np.random.default_rng(seed)
    assert left_out(beside_axons(rng, dye(rng))) == {}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("background", ["noisy", "masked", "noiseless"])
def test_a_small_neuron_outside_the_richest_tiles_is_kept(background, seed):
    rng = np.random.default_rng(seed)
    centre = (16, 15, rng.uniform(20, 236))
    neuron = tube(rng, 2, centre) & ball(centre, 14)
    stack = beside_axons(rng, 60.0 * neuron)
    if background == "masked":
        stack[0] *= neuron
    elif background == "noiseless":
        stack[0] = 100 + ndimage.gaussian_filter(240.0 * neuron, 0.5)
    assert left_out(stack, most=4) == left_out(stack) == {}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("radius", "count"), [(5, 40), (8, 150), (20, 20)])
def test_nuclei_of_any_size_are_left_out(radius, count, seed):
    rng = np.random.default_rng(seed)
    assert left_out(beside_axons(rng, nuclei(rng, radius, count))) == {0: channels.ROUND}


def test_constant_and_unused_channels_are_left_out():
    stack = beside_axons(np.random.default_rng(0), np.zeros(SHAPE))
    assert left_out(stack) == {0: channels.EMPTY}
    stack[0] = 100
    assert left_out(stack) == {0: channels.CONSTANT}


def test_only_a_channel_with_clear_light_is_said_to_lose_neurons():
    for why in (channels.ROUND, channels.BROAD, channels.MASK, channels.UNCLEAR):
        assert "are lost" in channels.left_out_warning("a", why)
        assert "--channels" in channels.left_out_warning("a", why)
    for why in (channels.CONSTANT, channels.EMPTY):
        assert "lost" not in channels.left_out_warning("a", why)
