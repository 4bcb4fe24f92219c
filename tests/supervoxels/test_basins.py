import numpy as np
import pytest
from scipy import ndimage

from bbseg.config import PAPER, Supervoxels
from bbseg.grid import Block
from bbseg.kernels.contacts import contacts, steps_within
from bbseg.kernels.groups import extremes
from bbseg.kernels.neighbours import STEPS, cloud_of, connected_regions
from bbseg.paper.watershed import topographic_map, watershed
from bbseg.supervoxels.basins.cutting import attach_bridges, basins, uniform
from bbseg.supervoxels.basins.peaks import peak_basins, short_basins
from bbseg.supervoxels.basins.subdivision import subdivide
from bbseg.supervoxels.painting.refinement import refine, second_basins


def cut(image, threshold, how):
    whole, labels = Block(0, (0, 0, 0), image.shape[1:]), np.zeros(image.shape[1:], int)
    found = basins(image, np.linalg.norm(image, axis=0), whole, threshold, how, 20)
    labels[*found.voxels.T] = found.labels + 1
    return labels


def line(length):
    return cloud_of(np.ones((1, 1, length), bool))


def column(*values):
    return np.array(values, np.float32)[:, None]


def test_the_map_is_the_largest_step_of_any_channel():
    image = np.random.default_rng(0).random((3, 4, 5, 6), np.float32)
    steps = [np.diff(image, axis=a, append=image.take([-1], a)) for a in (1, 2, 3)]
    steps += [np.diff(image, axis=a, prepend=image.take([0], a)) for a in (1, 2, 3)]
    colours = np.ascontiguousarray(image.reshape(3, -1).T)
    height = topographic_map(cloud_of(np.ones((4, 5, 6), bool)), colours)
    np.testing.assert_array_equal(height, np.abs(steps).max(axis=(0, 1)).ravel())


@pytest.mark.parametrize(("depth", "count"), [(0.1, 3), (0.5, 2), (2, 1)])
def test_flooding_drowns_shallow_basins(depth, count):
    height = np.array([0, 0.3, 0.05, 1, 0], np.float32)
    assert watershed(line(5), height, column(0, 0, 0, 0, 0), depth).max() + 1 == count


@pytest.mark.parametrize(("colour", "side"), [(1, 0), (9, 2)])
def test_a_boundary_voxel_goes_to_the_basin_of_its_colour(colour, side):
    found = watershed(line(3), np.array([0, 1, 0], np.float32), column(0, colour, 10), 0.1)
    assert found[0] != found[2] and found[1] == found[side]


@pytest.mark.parametrize(
    ("depth", "basins"), [(0.1, [0, 0, 1, 1, 2]), (0.5, [0, 0, 0, 0, 1]), (9, [0, 0, 0, 0, 0])]
)
def test_a_peak_that_hardly_rises_joins_the_higher_one(depth, basins):
    assert peak_basins(line(5), column(9, 8, 8.3, 2, 5), depth).tolist() == basins


def test_a_long_basin_is_cut_across_into_short_ones():
    voxels = np.outer(range(25), [0, 0, 1])
    found = short_basins(line(25), voxels, column(*(20 - abs(np.arange(25) - 12))), 0.5)
    assert found.tolist() == np.repeat(range(5), [4, 5, 7, 5, 4]).tolist()


def test_a_plateau_is_one_basin():
    assert not peak_basins(cloud_of(np.ones((4, 5, 6), bool)), np.ones((120, 3), "f4"), 0.5).any()


def test_a_dim_neurite_beside_a_bright_one_of_another_hue_has_a_basin_of_its_own():
    colours = np.array([(20, 0), (60, 0), (20, 0), (0, 4), (0, 3)], np.float32)
    assert peak_basins(line(5), colours, 0.5).tolist() == [0, 0, 0, 1, 1]


def test_subdivision_ends_in_connected_homogeneous_labels():
    rng = np.random.default_rng(0)
    cloud = cloud_of(np.ones((8, 10, 12), bool))
    colours = ndimage.gaussian_filter(rng.normal(0, 3, (8, 10, 12, 2)), (2, 2, 2, 0))
    colours = colours.reshape(-1, 2).astype(np.float32)
    labels = subdivide(cloud, np.zeros(960, np.int32), colours, 0.3, 20)
    low, high = extremes(labels, colours, labels.max() + 1)
    assert labels.max() > 3
    assert (((high - low).max(axis=1) < 0.3) | (np.bincount(labels) < 20)).all()
    assert connected_regions(cloud, labels).max() == labels.max()


def test_subdivision_separates_two_colours_and_spares_small_labels():
    colours = column(*[0] * 15, *[1] * 15)
    assert (
        subdivide(line(30), np.zeros(30, np.int32), colours, 0.5, 20).tolist()
        == [0] * 15 + [1] * 15
    )
    assert not subdivide(line(30), np.zeros(30, np.int32), colours, 0.5, 31).any()


def test_bridges_join_the_neighbour_of_their_colour_or_are_dropped():
    labels = np.array([[[1, 1, 0, 0, 2, 2, 0, 0]]], np.int32)
    warped = np.array([[[1, 1, 1, 1, 1, 1, 0, 1]]], bool)
    attach_bridges(labels, warped, np.array([[[[1, 1, 4, 4, 5, 5, 0, 5]]]], np.float32))
    assert labels.ravel().tolist() == [1, 1, 2, 2, 2, 2, 0, 0]


def test_the_papers_steps_recover_a_thread_that_has_no_interior():
    image = np.zeros((3, 12, 12, 30), np.float32)
    image[0, 3:9, 3:9, :8] = image[0, 3:9, 3:9, 22:] = image[0, 5, 5] = 0.8
    labels = cut(image, 0.1, Supervoxels(**PAPER["supervoxels"]))
    np.testing.assert_array_equal(labels > 0, image[0] > 0)


def test_a_block_inside_a_cell_body_is_all_foreground():
    image = np.full((3, 6, 6, 6), 0.7, np.float32)
    assert cut(image, 0.1, Supervoxels(**PAPER["supervoxels"])).all()
    assert not cut(0 * image, 0.1, Supervoxels(**PAPER["supervoxels"])).any()


def test_glow_goes_but_a_dim_neurite_of_another_hue_in_it_stays():
    z, y, _ = np.indices((21, 21, 10)) - 10
    image = np.zeros((2, *z.shape), np.float32)
    image[0] = 100 * np.exp(-(z**2 + y**2) / 8)
    image[1, 10, 15] = 6
    labels = cut(image, 3, Supervoxels())
    assert labels[10, 8:13].all() and labels[10, 15].all()
    assert image[0, 10, 5, 0] > 3 and not labels[10, 5].any()


@pytest.mark.parametrize("seed", range(3))
def test_the_bumpy_tail_of_blur_above_a_shaft_goes_and_a_spine_stays(seed):
    z, y, x = np.indices((15, 15, 40)) - np.array([7, 7, 20])[:, None, None, None]
    shaft = 100 * np.exp(-(z**2 + y**2) / 2)
    tail = 12 * np.exp(-(y**2) / 2 - (z / 6) ** 4)
    tail *= np.random.default_rng(seed).uniform(0.8, 1.2, (15, 1, 40))
    spine = 30 * np.exp(-(z**2 + (y - 5) ** 2 + x**2) / 2)
    labels = cut((shaft + tail + spine)[None].astype(np.float32), 3, Supervoxels())
    assert labels[6:9, 7].all() and labels[7, 11:14, 20].all()
    # Only single voxels of it can pass for a crest.
    assert (labels[np.abs(z) > 2] > 0).sum() < 0.2 * (tail[np.abs(z) > 2] > 3).sum()


@pytest.mark.parametrize("first_slice", [0, 5])
def test_the_dim_neck_between_two_beads_stays(first_slice):
    z, y, x = np.indices((11, 11, 21)) - np.array([5, 5, 10])[:, None, None, None]
    # Blur is the same along the neurite as across it.
    beads = ndimage.gaussian_filter1d(10.0 + 90 * (np.abs(x) > 2), 1)
    image = (beads * np.exp(-(z**2 + y**2) / 2))[None].astype(np.float32)
    middle = cut(image[:, first_slice:].copy(), 3, Supervoxels())[5 - first_slice]
    assert middle[5].all() and not middle[7].any()


def test_contacts_count_touching_voxel_pairs():
    mask = np.ones((1, 2, 3), bool)
    labels, light = np.array([0, 1, 2, 0, 1, 2]), np.array([9, 5, 2, 9, 5, 2])
    pairs, touch = contacts(cloud_of(mask), labels, light, np.ones(6, bool), STEPS)
    assert pairs.tolist() == [[0, 1], [1, 0], [1, 2], [2, 1]]
    assert touch.tolist() == [[4, 20], [4, 20], [4, 8], [4, 8]]


def test_reach_respects_anisotropy():
    assert len(steps_within(3**0.5, np.ones(3))) == 26
    assert np.abs(steps_within(3**0.5, np.array([0.3, 0.1, 0.1]))).max(axis=0).tolist() == [1, 2, 2]


def test_refinement_moves_a_border_to_where_the_colour_changes():
    labels, neurons = np.array([0] * 6 + [1] * 2, np.int32), np.array([1, 2], np.uint32)
    features = np.array([[0.0]] * 4 + [[5.0]] * 4)
    moved = refine(line(8), labels, neurons, np.array([[0.0], [5.0]]), features)
    assert moved.tolist() == [0] * 4 + [1] * 4


def test_a_voxel_with_the_light_of_two_neurons_has_a_second_owner():
    colours = np.array([[9, 0, 0], [9, 7, 0], [0, 7, 0]], np.float32)
    labels, neurons = np.array([0, 0, 1], np.int32), np.array([1, 2], np.uint32)
    assert second_basins(line(3), labels, neurons, np.eye(3)[:2], colours).tolist() == [-1, 1, -1]


def test_noise_in_faint_light_divides_no_basin_but_a_faint_other_colour_does():
    colours = np.random.default_rng(0).normal(2, 0.3, (60, 2)).astype(np.float32)
    one, how = np.zeros(60, np.int32), Supervoxels()
    assert uniform(line(60), one, colours, 0, how, 20).max() > 0
    assert uniform(line(60), one, colours, 2.25, how, 20).max() == 0
    colours[:30], colours[30:] = (40, 0), (0, 3)
    assert uniform(line(60), one, colours, 2.25, how, 20).tolist() == [0] * 30 + [1] * 30
