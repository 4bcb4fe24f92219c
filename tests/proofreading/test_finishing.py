"""Cuts, paths, roots, types and mended trees, on a cell that goes through the whole pipeline."""

import shutil
from contextlib import suppress
from pathlib import Path

import forked_cell as cell
import morphio
import numpy as np
import pytest
from fake_result import labels, whole_table
from forked_cell import DIM, FORK, GREEN, LOWER, MIDDLE, SIZE_UM, SOMA, UPPER, UPPER_FORK, towards
from scipy.spatial import KDTree

import bbseg
from bbseg.cli import main
from bbseg.files.folder import Folder
from bbseg.store.edit_log import CHANGES, Log
from bbseg.store.layout import open_store
from bbseg.trees.trees import measure

ON_UPPER, ON_MIDDLE = towards(UPPER, UPPER_FORK), towards(MIDDLE, UPPER_FORK)
ON_LOWER, ON_GREEN = towards(LOWER, FORK), towards(*GREEN)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return cell.segment(tmp_path_factory.mktemp("run") / "r", block=(32, 64, 64)).location


@pytest.fixture
def result(original, tmp_path):
    return bbseg.open_result(shutil.copytree(original, tmp_path / "r"))


def run(*words):
    main([",".join(map(str, w)) if isinstance(w, tuple) else str(w) for w in words])


def at(result, *points):
    return labels(open_store(result.location))[*np.transpose(points)].tolist()


def tree_at(result, point=SOMA):
    (neuron,) = at(result, point)
    return result.skeletons([neuron])[neuron]


def covered(tree, *corners):
    return np.mean(KDTree(tree.points).query(cell.line(*corners) * SIZE_UM)[0] < 1.2)


def type_at(tree, point):
    return tree.types[KDTree(tree.points).query(np.multiply(point, SIZE_UM))[1]]


def exported(result, folder):
    run("export", result.location, "--swc", folder, "--overwrite")
    return folder / f"neuron_{at(result, SOMA)[0]}.swc"


@pytest.mark.parametrize(
    ("fork", "stem", "twig", "off"),
    [
        (FORK, SOMA, UPPER_FORK, [True, True, False]),
        (FORK, SOMA, LOWER, [False, False, True]),
        (UPPER_FORK, FORK, MIDDLE, [False, True, False]),
        (UPPER_FORK, MIDDLE, UPPER, [True, False, False]),
    ],
)
def test_points_around_a_fork_take_off_that_branch_alone(result, fork, stem, twig, off):
    result.answer(towards(fork, stem), towards(fork, twig), same=False)
    soma, *branches = at(result, SOMA, ON_UPPER, ON_MIDDLE, ON_LOWER)
    assert [label != soma for label in branches] == off


@pytest.mark.parametrize("other", [LOWER, (12, 48, 48)])
def test_a_cut_between_two_somata_parts_the_cells(tmp_path, other):
    result = bbseg.segment(cell.stack(other), tmp_path / "r", voxel_size=SIZE_UM)
    result.answer(SOMA, other, same=True)
    result.answer(SOMA, other, same=False)
    for centre in (SOMA, other):
        assert (
            len(set(at(result, *(np.add(centre, (0, y, x)) for y in (-4, 4) for x in (-4, 4)))))
            == 1
        )
    assert len(set(at(result, SOMA, other))) == 2


def test_a_dim_axon_is_traced_through_another_neuron_and_undone_exactly(result):
    store, before, kept = open_store(result.location), tree_at(result), result.neurons
    old, table, supervoxels = labels(store), whole_table(store), np.asarray(result.supervoxels)
    assert covered(before, *DIM) < 0.2
    result.trace(DIM[0], DIM[2])  # which ends within the green fibre
    run("edit", result.location, "--trace", DIM[2], DIM[3])
    tree, new = tree_at(result), labels(store)
    assert covered(tree, *DIM) > 0.95
    assert [measure(tree)[name] for name in ("pieces", "tips")] == [1, measure(before)["tips"]]
    assert np.mean(new[*np.rint(cell.line(*DIM)).astype(int).T] == new[SOMA]) > 0.75
    assert np.array_equal(new[old > 0], old[old > 0]) and np.array_equal(np.asarray(kept), old)
    assert result.table(skeletons=False)["voxels"].sum() == np.count_nonzero(new)
    run("verify", result.location)
    result.undo()
    result.undo()
    assert np.array_equal(labels(store), old) and np.array_equal(
        np.asarray(result.supervoxels), supervoxels
    )
    np.testing.assert_equal(whole_table(store), table)
    np.testing.assert_equal(vars(tree_at(result)), vars(before))


def test_a_path_takes_in_the_piece_that_it_runs_along(result):
    result.answer(towards(FORK, SOMA), towards(FORK, LOWER), same=False)
    assert "Merged" in result.trace(towards(FORK, SOMA), ON_LOWER)
    assert len(set(at(result, SOMA, ON_LOWER))) == 1 and measure(tree_at(result))["tips"] == 3


def test_a_path_rewrites_only_its_own_blocks(result):
    def shards():
        return {p: p.stat().st_ino for p in Path(result.location).glob("labels/*/0/c/*/*/*")}

    before = shards()
    result.trace(DIM[0], DIM[1])
    assert {p.parts[-2:] for p, inode in shards().items() if before.get(p) != inode} == {("1", "1")}


def test_a_path_that_is_cut_short_at_any_write_ends_up_whole_or_not_at_all(result, monkeypatch):
    def write(*args):
        left[0] -= "locks" not in str(args[0])
        if not left[0]:
            left[0] = -1
            raise KeyboardInterrupt
        return plain(*args)

    store, left, plain = open_store(result.location), [-1], Folder.write_bytes
    states = [labels(store), result.trace(*DIM[:2]) and labels(store)]
    monkeypatch.setattr(Folder, "write_bytes", write)
    for edit, entries in ((lambda: result.trace(*DIM[:2]), 0), (result.undo, 1)):
        for writes in range(1, 40):
            if len(Log.read(store.root).entries) != entries:
                result.trace(*DIM[:2]) if entries else result.undo()
            left[0] = writes
            with suppress(KeyboardInterrupt):
                edit()
                break
            bbseg.open_result(result.location)
            assert np.array_equal(labels(store), states[len(Log.read(store.root).entries)])
        assert 6 < writes < 39
        left[0] = -1
    run("verify", result.location)


def test_a_root_a_soma_and_types_reach_the_files_and_the_table(result, tmp_path):
    before = measure(tree_at(result))
    run("edit", result.location, "--type", "axon", ON_LOWER)
    result.set_type(towards(FORK, UPPER_FORK), "apical")
    result.set_type(ON_MIDDLE, "dendrite")
    tree, table = tree_at(result), result.table()
    places = SOMA, towards(FORK, SOMA), towards(FORK, LOWER), ON_UPPER, ON_MIDDLE
    assert [type_at(tree, point) for point in places] == [1, 3, 2, 4, 3]
    by_type = [table[f"{name}_length_um"].max() for name in ("axon", "apical")]
    assert by_type == pytest.approx([23, 33], rel=0.15)
    result.set_root(UPPER)
    tree = tree_at(result)
    assert not tree.soma and np.allclose(tree.points[0], np.multiply(UPPER, SIZE_UM), atol=1.5)
    assert set(morphio.Morphology(exported(result, tmp_path)).section_types) == {2, 3, 4}
    run("edit", result.location, "--soma", tuple(np.add(SOMA, (1, 3, -3))))
    after = measure(tree_at(result))
    for name in ("soma_x_um", "soma_y_um", "soma_radius_um", "cable_length_um"):
        assert after[name] == pytest.approx(before[name], abs=1)


def test_drawings_follow_a_cut_and_are_kept_over_a_rerun(result):
    result.trace(DIM[0], DIM[1])
    result.set_type(ON_LOWER, "axon")
    result.answer(towards(FORK, SOMA), towards(FORK, LOWER), same=False)
    for _ in range(2):
        assert covered(tree_at(result), *DIM[:2]) == 0
        assert covered(axon := tree_at(result, ON_LOWER), *DIM[:2]) > 0.95
        assert type_at(axon, DIM[1]) == 2 and len(set(at(result, ON_LOWER, DIM[1]))) == 1
        result = cell.segment(result.location, block=(32, 48, 48))


def test_an_unedited_tree_changes_nothing_as_a_seed_or_when_taken_back(result, tmp_path):
    result.trace(DIM[0], DIM[3])
    before, shape = np.asarray(result.neurons), measure(tree_at(result))
    for flag in ("--seeds", "--swc"):
        run("edit", result.location, flag, exported(result, tmp_path))
        assert np.array_equal(np.asarray(result.neurons), before)
        assert measure(tree_at(result)) == pytest.approx(shape, abs=0.1)


def test_a_tree_that_bridges_another_neuron_does_not_claim_it(tmp_path):
    image = cell.stack()
    beyond = np.s_[:, 10:15, 74:79, 102:116]
    image[beyond] = np.reshape([90, 140, 50], (3, 1, 1, 1))  # it runs on under a green bar
    image[:, 11:14, 75:78, 116:160] = np.reshape([90, 54, 54], (3, 1, 1, 1))
    result = bbseg.segment(image, tmp_path / "r", voxel_size=SIZE_UM)
    result.answer(SOMA, (12, 76, 150), same=True)
    before = np.asarray(result.neurons)
    assert covered(tree_at(result), (12, 76, 104), (12, 76, 114)) > 0.5
    run("edit", result.location, "--seeds", exported(result, tmp_path))
    assert np.array_equal(np.asarray(result.neurons), before)


def test_a_mended_tree_is_taken_with_its_types_and_branches_and_outlasts_edits(result, tmp_path):
    rows = np.loadtxt(exported(result, tmp_path))
    near = KDTree(rows[:, [4, 3, 2]] / SIZE_UM)
    rows = rows[(rows[:, 2] < 52) | (rows[:, 3] < 17) | (rows[:, 3] > 30)]
    parent = near.query(LOWER)[1] + 1
    for number, (z, y, x) in enumerate(np.multiply(DIM[1:], SIZE_UM), start=10_000):
        rows, parent = np.vstack([rows, (number, 2, x, y, z, 0.3, parent)]), number
    np.savetxt(tmp_path / "mended.swc", rows[np.isin(rows[:, 6], [-1, *rows[:, 0]])], "%.7g")
    result.import_swc(tmp_path / "mended.swc")
    assert len(set(at(result, SOMA, DIM[1], towards(DIM[3], DIM[2], 2)))) == 1
    result.merge(at(result, SOMA, ON_GREEN))
    tree = tree_at(result)
    assert tree.soma and type_at(tree, DIM[3]) == 2 and covered(tree, *GREEN) > 0.8
    assert covered(tree, ON_MIDDLE, MIDDLE) == 0 and measure(tree)["pieces"] == 1
    result.answer(towards(FORK, SOMA), towards(FORK, UPPER_FORK), same=False)
    assert covered(tree_at(result), ON_UPPER, UPPER) == 0
    assert covered(tree_at(result, ON_UPPER), ON_UPPER, UPPER) > 0.8


def test_questions_keep_to_one_neuron_and_leave_what_cannot_be_told(result):
    run("edit", result.location, "--move", ON_MIDDLE)
    (neuron,) = at(result, ON_MIDDLE)
    first, *_ = asked = result.questions(5, neuron=neuron)
    assert all(neuron in each.neurons for each in asked) and at(result, SOMA)[0] in first.neurons
    before = np.asarray(result.neurons)
    result.answer(first.a, first.b, same=None)
    assert np.array_equal(np.asarray(result.neurons), before)
    assert all({*each.neurons} != {*first.neurons} for each in result.questions(20))
    result.undo()
    assert result.questions(1, neuron=neuron) == [first]


def test_bad_drawings_are_refused_and_a_lost_one_is_named(result, tmp_path):
    (tmp_path / "far.swc").write_text("1 1 900 900 900 1 -1\n")
    for call, message in [
        (lambda: result.trace((2, 2, 2), LOWER), "background"),
        (lambda: result.trace(LOWER, (12, 500, 100)), "outside"),
        (lambda: result.trace(LOWER, LOWER), "apart"),
        (lambda: result.set_root((2, 2, 2)), "background"),
        (lambda: result.set_type(LOWER, "axn"), "axon, dendrite or apical"),
        (lambda: result.import_swc(tmp_path / "far.swc"), "no neuron"),
        (lambda: result.import_swc(tmp_path / "none.swc"), "Cannot read"),
        (lambda: result.questions(1, neuron=99), "no neuron 99"),
    ]:
        with pytest.raises(bbseg.BbsegError, match=message):
            call()
    root = open_store(result.location).root
    assert not Log.read(root).entries
    result.set_root(UPPER)
    root.remove(CHANGES)
    with pytest.raises(bbseg.BbsegError, match="what an edit drew"):
        result.table()
    result.undo()
    assert tree_at(result).soma
