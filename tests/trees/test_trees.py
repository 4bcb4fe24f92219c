import numpy as np
import pytest
from fake_result import bars, paint_result
from scipy.spatial import KDTree
from tubes import X, Y, Z, ball, check, tube

from bbseg import BbsegError, open_result
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Simulation
from bbseg.trees import stage as blockwise
from bbseg.trees.trees import measure, points_along, separate


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("sides", [(1, 2), (2, 2), (4, 4)])
def test_even_bars_along_a_seam_survive(skeleton_of, axis, sides):
    mask = np.zeros((40,) * 3, bool)
    mask[2:38, 19 : 19 + sides[0], 19 : 19 + sides[1]] = True
    check(skeleton_of(np.moveaxis(mask, 0, axis), block=(20,) * 3), 35)


def test_lengths_radii_and_positions_are_in_micrometres_of_the_whole_stack(skeleton_of):
    mask = tube((20, 30, 8), (20, 30, 88), 4)
    tree = skeleton_of(mask, voxel_size_um=(0.25,) * 3, origin_um=(10.0, 20.0, 30.0))
    check(tree, 20)
    assert np.median(tree.radii) == pytest.approx(1, abs=0.1)
    assert tree.points.min(axis=0) == pytest.approx((15, 27.5, 32), abs=0.8)


def test_a_slanted_tube_is_not_measured_as_a_staircase(skeleton_of):
    tree = skeleton_of(tube((5, 10, 5), (35, 50, 90), 1.6))
    assert measure(tree)["cable_length_um"] == pytest.approx(np.linalg.norm([30, 40, 85]), rel=0.04)


def test_bumps_are_pruned_and_branches_kept(skeleton_of):
    mask = tube((20, 20, 5), (20, 20, 90), 4) | tube((20, 20, 60), (20, 50, 60), 1.5)
    mask[20, 14:20, 15:50:8] = True
    check(skeleton_of(mask), 115, branch_points=1)


@pytest.mark.parametrize(("light", "hairs"), [(100, 0), (1000, 5)], ids=["dim", "bright"])
def test_hairs_in_the_glow_are_pruned_and_a_long_dim_branch_kept(skeleton_of, light, hairs):
    trunk, branch = tube((20, 20, 5), (20, 20, 90), 1.5), tube((20, 20, 70), (20, 50, 70), 1)
    mask = trunk | branch
    mask[20, 14:20, 15:50:8] = True
    image = np.select([trunk, branch, mask], [1000, 100, light]).astype(np.uint16)
    check(skeleton_of(mask, image=image[None]), 115 + 6 * hairs, branch_points=1 + hairs)


def test_gaps_are_bridged_and_counted_but_a_speck_is_not_worth_the_way(skeleton_of):
    mask = tube((10, 10, 2), (10, 10, 85), 1.5)
    mask[..., 20:23] = mask[..., 45:60] = False
    mask[30, 50, 50] = True
    tree = skeleton_of(mask)
    check(tree, 84)
    assert measure(tree)["bridged_um"] == pytest.approx(18, abs=3)


@pytest.mark.parametrize(("start", "pieces"), [(0, 2), (12, 1)], ids=["leaving", "inside"])
def test_only_a_piece_that_leaves_the_field_stays_apart(skeleton_of, start, pieces):
    mask = tube((20, 20, 0), (20, 20, 80), 1.5) | tube((20, 40, start), (20, 40, 60), 1.5)
    trees = separate(skeleton_of(mask))
    assert len(trees) == pieces and all(tree.points[0, 2] < 2 for tree in trees)
    assert measure(trees[0])["bridged_um"] == pytest.approx(18 * (pieces == 1), abs=2)


@pytest.mark.parametrize(("masked", "pieces"), [(False, 2), (True, 1)])
def test_the_box_around_a_masked_neuron_is_no_edge_of_the_field(skeleton_of, masked, pieces):
    mask = tube((20, 20, 12), (20, 20, 80), 1.5) | tube((20, 40, 12), (20, 40, 60), 1.5)
    extent = {"start": (0, 0, 11), "stop": mask.shape}
    tree = skeleton_of(mask, tables={"extent": extent, "calibration": {"cut": [masked]}})
    assert len(separate(tree)) == pieces


def test_a_dark_stretch_is_bridged_though_both_sides_leave_the_field(skeleton_of):
    check(skeleton_of(tube((20, 20, 0), (20, 20, 95), 1.5) & ((X < 40) | (X > 60))), 95)


def test_a_loop_is_opened_and_keeps_its_cable(skeleton_of):
    ring = np.hypot(np.hypot(Y - 32, X - 48) - 20, Z - 20) <= 1.6
    check(skeleton_of(ring), 2 * np.pi * 20)


def test_a_hollow_tube_has_one_line_down_its_lumen(skeleton_of):
    across = np.hypot(Z - 20, Y - 32)
    tree = skeleton_of((across <= 6) & (across > 4) & (X > 3) & (X < 92))
    check(tree, 80)
    assert np.median(np.abs(tree.points[:, :2] - (20, 32)), axis=0).max() < 1


@pytest.mark.parametrize("nucleus", [0, 9])
def test_the_root_is_in_a_soma_where_eight_blocks_meet(skeleton_of, nucleus):
    centre = (20, 32, 48)
    mask = ball(centre, 13) | tube((20, 32, 3), (20, 32, 93), 1.5)
    tree = skeleton_of(mask & ~ball(centre, nucleus))
    check(tree, 90 - 2 * 13)
    assert tree.soma and np.linalg.norm(tree.points[0] - centre) < 2
    assert tree.radii[0] == pytest.approx(13, abs=2)


def test_a_soma_wider_than_the_halo_stays_one_tree(skeleton_of, monkeypatch):
    monkeypatch.setattr(blockwise, "HALO", 6)
    mask = ball((20, 32, 48), 18) | tube((20, 32, 3), (20, 32, 93), 1.5)
    assert measure(skeleton_of(mask))["pieces"] == 1


def test_a_neuron_runs_on_through_voxels_that_it_shares(skeleton_of):
    line, crossing = tube((20, 32, 3), (20, 32, 93), 1.5), tube((20, 0, 40), (20, 63, 40), 9)
    tree = skeleton_of(np.where(crossing, 2, line), second_owners=(line & crossing).astype("u4"))
    check(tree, 90)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 9), (9, 9, 9)])
def test_a_neuron_that_fills_its_stack_has_a_skeleton(skeleton_of, shape):
    tree = skeleton_of(np.ones(shape, bool))
    assert measure(tree)["pieces"] == 1
    assert np.isfinite(tree.radii).all() and (tree.radii > 0).all()


def test_simulated_arbors_are_followed_whatever_the_blocks_and_batches(tmp_path, monkeypatch):
    settings = Simulation(neurons=3, shape=(48, 96, 96), layout="volume", channels=1)
    stack, size = simulate(settings), settings.voxel_size_um
    found = []
    for block in (settings.shape, (32, 40, 56)):
        paint_result(tmp_path / "r", stack.truth.labels, block=block, voxel_size_um=size)
        found.append(open_result(tmp_path / "r").skeletons())
        monkeypatch.setattr(blockwise, "BATCH_VOXELS", 1)
    for neuron in stack.neurons:
        whole, blocked = (trees[neuron.label] for trees in found)
        assert measure(blocked) == pytest.approx(measure(whole), rel=0.01, nan_ok=True)
        points, lengths_um = points_along(neuron.tree, 0.2)
        inside = ((points >= 0) & (points < settings.size_um)).all(axis=1)
        apart = KDTree(blocked.points / size).query(points[inside] / size)[0]
        assert np.average(apart <= 2, weights=lengths_um[inside]) > 0.95
        assert measure(blocked)["cable_length_um"] == pytest.approx(
            lengths_um[inside].sum(), rel=0.1
        )


def test_only_neurons_that_have_changed_are_traced_again(tmp_path, monkeypatch):
    result, traced, trace = open_result(bars(tmp_path / "r").root.url), [], blockwise._tree
    monkeypatch.setattr(blockwise, "_tree", lambda n, field: traced.append(n[0]) or trace(n, field))
    first = result.skeletons()
    np.testing.assert_equal(*([*map(vars, t.values())] for t in (first, result.skeletons())))
    assert sorted(traced) == [1, 2, 3]
    result.merge([1, 2])
    assert measure(result.skeletons()[1])["branch_points"] == 1 and traced[3:] == [1]
    (tmp_path / "r/bbseg/tables/trees/3.npz").write_bytes(b"PK")
    np.testing.assert_equal(vars(result.skeletons()[3]), vars(first[3]))
    assert traced[4:] == [3]


def test_an_edit_during_tracing_leaves_no_wrong_tree_behind(tmp_path, monkeypatch):
    result, ridges = (
        open_result(bars(tmp_path / "r", block=(12, 64, 160)).root.url),
        blockwise._ridges,
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            blockwise, "_ridges", lambda *a, **k: result.merge([1, 2]) and ridges(*a, **k)
        )
        with pytest.raises(BbsegError, match="edited while it was being read"):
            result.skeletons([1])
    result.undo()
    check(result.skeletons([1])[1], 117)


def test_a_result_that_cannot_keep_trees_still_gives_them(tmp_path):
    result = open_result(bars(tmp_path / "r").root.url)
    (tmp_path / "r/bbseg/tables/trees").write_text("in the way")
    check(result.skeletons([1])[1], 117)
