"""What a tree takes from the light, and could not from the label."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree
from tubes import SHAPE, Y, Z, ball, check, tube

from bbseg.trees.trees import edge_lengths, measure

BLUR = (1.8, 0.8, 0.8)


def seen(dye, blur=BLUR):
    return ndimage.gaussian_filter(np.asarray(dye, np.float32), blur)


def path_um(tree, a, b):
    """Along the tree, between the nodes that are nearest to two points."""
    ways = []
    for node in KDTree(tree.points).query([a, b])[1]:
        ways.append([node])
        while tree.parents[ways[-1][-1]] >= 0:
            ways[-1].append(tree.parents[ways[-1][-1]])
    return edge_lengths(tree)[np.setxor1d(*ways)].sum()


def test_the_line_follows_its_own_colour_between_voxel_centres(skeleton_of):
    def line(y):
        return np.exp(-((Z - 20.3) ** 2 / 8 + (Y - y) ** 2 / 3))

    # The label lies off the middle, and a brighter neighbour shares a channel.
    image = 200 * np.multiply.outer((1, 1, 0), line(30.4))
    image += 600 * np.multiply.outer((0, 1, 1), line(34))
    tree = skeleton_of((abs(Z - 21) <= 3) & (Y >= 27) & (Y <= 31), image=image.astype("f4"))
    check(tree, 95)
    assert np.abs(tree.points[:, :2] - (20.3, 30.4)).max() < 0.25


@pytest.mark.parametrize("radius", [1.0, 2.0, 4.0])
def test_radii_are_those_before_the_blur(skeleton_of, radius):
    fine = np.hypot(*np.meshgrid(*(np.arange(-2, 5 * n - 2) / 5 - n / 2 for n in SHAPE[1::-1])))
    section = ndimage.gaussian_filter((fine <= radius) * 1.0, (15, 5))[2::5, 2::5]
    light = np.repeat(1000 * section[..., None], SHAPE[2], axis=2).astype("f4")
    scale = {"bins": (1, 1, 1), "width_um": (7.3, 2.8, 2.8)}
    tree = skeleton_of(light > light.max() / 8, image=light[None], tables={"scale": scale})
    assert np.median(tree.radii) == pytest.approx(radius, rel=0.2)


def test_a_bridge_takes_the_dim_way_in_its_own_colour_through_another_neuron(skeleton_of):
    left, right = tube((20, 20, 5), (20, 20, 35), 1.5), tube((20, 20, 65), (20, 20, 90), 1.5)
    bend = tube((20, 20, 35), (20, 29, 50), 1.5) | tube((20, 29, 50), (20, 20, 65), 1.5)
    other = tube((20, 18, 30), (20, 18, 70), 2) | tube((20, 0, 50), (20, 63, 50), 3)
    image = np.array([seen(400 * (left | right) + 100 * bend), seen(900 * other)])
    tree = skeleton_of(np.select([left | right, other], [1, 2]), image=image)
    check(tree, 90)
    assert KDTree(np.argwhere(bend)).query(tree.points[tree.bridged])[0].max() < 1.5
    assert measure(tree)["bridged_um"] == pytest.approx(32, abs=5)


def test_branches_that_cross_pass_through_each_other(skeleton_of):
    corners = [(20, 32, 0), (20, 32, 20), (20, 14, 40), (20, 50, 40)]
    first, second = (20, 52, 85), (20, 12, 85)
    dye = tube(*corners[:2], 1.5) | tube(*corners[1:3], 1.5) | tube(corners[2], first, 1.5)
    dye = np.maximum(dye, 0.7 * (tube(*corners[1::2], 1.5) | tube(corners[3], second, 1.5)))
    light = 500 * seen(dye)
    tree = skeleton_of(light > 40, image=light[None])
    check(tree, 20 + 2 * (27 + 59), branch_points=1)
    assert path_um(tree, first, second) == pytest.approx(2 * (27 + 59), rel=0.1)


def test_a_tip_that_touches_the_trunk_is_no_short_cut(skeleton_of):
    corners = [(20, 12, 80), (20, 40, 88), (20, 50, 60), (20, 12, 30)]
    dye = tube((20, 12, 0), corners[0], 1.5)
    for start, stop in pairwise(corners):
        dye |= tube(start, stop, 1.5)
    light = 500 * seen(dye) * np.where(ball((20, 17, 36), 3), 0.6, 1)
    tree = skeleton_of(light > 40, image=light[None])
    check(tree, 200)
    assert path_um(tree, (20, 12, 0), (20, 31, 45)) == pytest.approx(163, rel=0.1)


@pytest.mark.parametrize(("every", "twigs"), [(40, 2), (4, 0)], ids=["twigs", "spines"])
def test_crowded_spines_go_and_lone_twigs_like_them_stay(skeleton_of, every, twigs):
    dye = 1.0 * tube((20, 32, 0), (20, 32, 95), 2)
    for number, x in enumerate(range(12, 86, every)):
        head = (20, 32 + 10 * (-1) ** number, x)
        dye = np.maximum(dye, 0.5 * tube((20, 32, x), head, 1) + 0.5 * ball(head, 1.5))
    light = 500 * seen(dye)
    tree = skeleton_of(light > 20, image=light[None], voxel_size_um=(0.25,) * 3)
    check(tree, (95 + 10 * twigs) / 4, branch_points=twigs)


def test_long_spines_do_not_count_as_cable_that_thins_their_crowd(skeleton_of):
    dye = 1.0 * tube((20, 32, 0), (20, 32, 95), 2)
    for number, x in enumerate(range(6, 50, 4)):
        head = (20, 32 + 8 * (-1) ** number, x)
        dye = np.maximum(dye, 0.5 * tube((20, 32, x), head, 1) + 0.5 * ball(head, 1.5))
    light = 500 * seen(dye)
    check(skeleton_of(light > 20, image=light[None], voxel_size_um=(0.35,) * 3), 95 * 0.35)


def test_a_dim_twig_near_a_bright_soma_is_not_its_glow(skeleton_of):
    stems = tube((20, 32, 30), (20, 32, 90), 1.5) | tube((20, 32, 72), (20, 50, 76), 1)
    light = seen(np.maximum(2000.0 * ball((20, 32, 30), 12), 300.0 * stems))
    tree = skeleton_of(light > 20, image=light[None])
    assert tree.soma and measure(tree)["branch_points"] == 1


def test_noise_in_a_halo_makes_no_branches(skeleton_of):
    dye = tube((20, 32, 0), (20, 32, 95), 2)
    light = 150 * seen(dye) + 400 * seen(dye, (8, 5, 5))
    noisy = np.random.default_rng(0).poisson(light).astype(np.uint16)
    tables = {"calibration": {"level": [0.0], "sigma": [1.0], "shot": [1.0]}}
    check(skeleton_of(seen(noisy, 0.6) > 5, image=noisy[None], tables=tables), 95)


def test_without_a_soma_the_root_is_where_the_stoutest_neurite_leaves(skeleton_of):
    mask = tube((20, 32, 0), (20, 32, 60), 1.5) | tube((20, 32, 60), (20, 63, 70), 3)
    tree = skeleton_of(mask | tube((20, 32, 60), (20, 10, 80), 1.5))
    assert not tree.soma and np.linalg.norm(tree.points[0] - (20, 63, 70)) < 4


@pytest.mark.parametrize(
    ("centre", "depth", "own"),
    [
        ((20, 32, 30), 4, True),
        ((20, 50, 30), 4, False),
        ((0, 32, 30), 1.5, False),
        ((0, 32, 30), 5, False),
    ],
    ids=["own", "another's", "flat at the first slice", "small at the first slice"],
)
def test_a_soma_that_the_run_has_found_is_the_root_of_its_neuron(skeleton_of, centre, depth, own):
    start = (centre[0], 32, 30)
    soma = {"centre_um": [centre], "axes_um": [np.diag([depth, 4, 4])], "colour": [[1]]}
    tree = skeleton_of(ball(start, 4) | tube(start, (20, 32, 95), 1.5), tables={"somata": soma})
    assert tree.soma == own
    if own:
        assert [n for name, n in measure(tree).items() if "soma" in name] == pytest.approx(
            [*centre, 4]
        )


@pytest.mark.parametrize(("stop", "soma"), [(85, True), (95, False)], ids=["inside", "leaving"])
def test_a_bulb_on_the_main_fibre_is_a_soma_unless_the_trunk_leaves(skeleton_of, stop, soma):
    mask = ball((20, 32, 12), 4.2) | tube((20, 32, 12), (20, 32, 70), 1)
    mask |= tube((20, 32, 70), (20, 20, stop), 1) | tube((20, 32, 70), (20, 44, 85), 1)
    tree = skeleton_of(mask, voxel_size_um=(0.5,) * 3)
    assert tree.soma == soma and (np.linalg.norm(tree.points[0] - (10, 16, 6)) < 1) == soma
