"""A stack whose graph is divided into many parts must behave like one that is not."""

import shutil

import numpy as np
import pytest
from fake_result import labels, whole_table
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import bbseg
from bbseg.files.folder import Folder
from bbseg.light.projections import VIEWS
from bbseg.neurons.pieces import Pieces, share_of_pieces, whole_pieces
from bbseg.neurons.stage import cutting, growing, regions, rounds
from bbseg.proofreading.stored_graph import Finished
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import SUPERVOXELS, open_store
from bbseg.supervoxels.merging import stage as merge
from bbseg.supervoxels.merging.division import divided
from bbseg.supervoxels.painting.footprints import read_footprints

SCENE = Simulation(
    shape=(32, 200, 200), neurons=6, foreground=0.03, seed=7001, microscope=Microscope(photons=400)
)
OPTIONS = {"voxel_size": SCENE.voxel_size_um, "block": (32, 40, 50)}


@pytest.fixture(scope="module")
def simulated():
    return simulate(SCENE)


@pytest.fixture(scope="module")
def divided_run(simulated, tmp_path_factory):
    """The result, and the most supervoxels that were in any one table that a task read."""
    out, read, sizes = tmp_path_factory.mktemp("parts") / "out", Folder.read_table, []

    def noting(folder, *which):
        table = read(folder, *which)
        if "/cluster/" in folder.url or "/tables" in folder.url:
            sizes.extend(
                len(table[column]) for column in ("light", "neuron", "piece") if column in table
            )
        return table

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merge, "PART_BASINS", 400)
        patch.setattr(growing, "SAMPLE_SUPERVOXELS", 500)
        patch.setattr(growing, "MARGIN", 25)
        patch.setattr(cutting, "TASK_SUPERVOXELS", (100, 100))
        patch.setattr(Folder, "read_table", noting)
        bbseg.segment(simulated.image, out, workers=1, **OPTIONS)
    return out, max(sizes)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    arrays(int, array_shapes(min_dims=3, max_dims=3), elements=st.integers(0, 9)),
    st.integers(1, 40),
)
def test_boxes_tile_the_grid_and_none_is_overfull_or_empty(counts, most):
    covered = np.zeros_like(counts)
    for start, stop in divided(counts, np.array([1, 2, 3]), most):
        region = tuple(map(slice, start, stop))
        covered[region] += 1
        # One block cannot be divided, however full.
        assert counts[region].sum() <= max(most, counts[region].max())
        assert counts[region].any() == counts.any()
    assert (covered == 1).all()


@pytest.mark.usefixtures("labels_only")
def test_neurons_are_whole_across_parts_and_no_table_holds_them_all(
    simulated, divided_run, tmp_path
):
    store = open_store(divided_run[0])
    assert len(store.parts) >= 5 and divided_run[1] < len(whole_table(store)["id"]) / 2
    whole = np.asarray(bbseg.segment(simulated.image, tmp_path / "whole", **OPTIONS).neurons)
    found = score(labels(store), simulated.truth).f1
    assert found > 0.9 and found > score(whole, simulated.truth).f1 - 0.03


@pytest.mark.usefixtures("labels_only")
def test_neurons_are_whole_across_a_few_parts(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(merge, "PART_BASINS", 850)
    bbseg.segment(simulated.image, tmp_path / "out", **OPTIONS)
    store = open_store(tmp_path / "out")
    assert len(store.parts) > 1
    assert score(labels(store), simulated.truth).f1 > 0.9


def test_the_tables_describe_the_painted_voxels(divided_run):
    store = open_store(divided_run[0])
    table, ids = whole_table(store), store.root.array(SUPERVOXELS)[:]
    np.testing.assert_array_equal(
        np.bincount(ids.ravel(), minlength=len(table["id"]) + 1)[1:], table["voxels"]
    )
    filled = table["voxels"] > 0
    np.testing.assert_array_equal(ids[*table["anchor"][filled].T], table["id"][filled])
    voxels = np.argwhere(ids)
    rows = ids[ids > 0] - 1
    assert (voxels >= table["start"][rows]).all() and (voxels < table["stop"][rows]).all()


def test_a_wrong_merge_across_parts_is_asked_about_and_mended(divided_run, tmp_path):
    store = open_store(shutil.copytree(divided_run[0], tmp_path / "copy"))
    result, before = bbseg.open_result(store.root.url), labels(store)
    result.merge([1, 2])
    question = next(q for q in result.questions(3) if q.neurons == (1, 1))
    assert {before[question.a], before[question.b]} == {1, 2}
    result.answer(question.a, question.b, same=False)
    after = labels(store)
    assert np.mean(after[before == 1] == 1) > 0.95 and np.mean(after[before == 2] == 1) < 0.05
    assert set(result.skeletons()) == set(np.unique(after)[1:].tolist())


@pytest.mark.usefixtures("labels_only")
def test_neurons_are_whole_across_regions_and_no_task_sees_every_piece(
    simulated, tmp_path, monkeypatch
):
    seen, read = [], rounds.Round.pieces

    def noting(turn, region):
        found = read(turn, region)
        seen.append((turn.number, turn.level, len(found[0])))
        return found

    monkeypatch.setattr(merge, "PART_BASINS", 400)
    monkeypatch.setattr(regions, "PARTS", 2)
    monkeypatch.setattr(regions, "MEMBERS", 2)
    monkeypatch.setattr(rounds.Round, "pieces", noting)
    result = bbseg.segment(simulated.image, tmp_path / "out", **OPTIONS)
    numbers, levels, counts = np.transpose(seen)
    assert levels.max() >= 2 and counts.max() < 0.6 * counts[numbers == 0].sum()
    assert score(np.asarray(result.neurons), simulated.truth).f1 > 0.9
    ids = result.table(skeletons=False)["neuron"]
    assert ids.tolist() == list(range(1, len(ids) + 1))


def test_a_region_renames_no_piece_that_goes_on_beyond_it():
    table = {"voxels": np.array([90, 10, 20, 5, 7, 3]), "most_beyond": np.array([0, 1, 2, 0, 0, 0])}
    names, groups = np.arange(10, 16), np.array([0, 0, 0, 1, 1, -1])
    found = rounds.joins(names, Pieces(table, np.empty((0, 2), int), {}), groups, np.zeros(6))
    assert found["target"].tolist() == [12, 11, 12, 13, 13, -1]
    assert found["beyond"].tolist() == [2, 1, 2, 0, 0, 0]


def test_many_shares_are_summed_as_they_come():
    one = np.ones(1)
    shares = (
        share_of_pieces(
            {"voxels": one}, np.array([k % 3]), {"contact": one}, np.array([[k % 3, 2]])
        )
        for k in range(300)
    )
    names, pieces = whole_pieces(shares)
    assert names.tolist() == [0, 1, 2] and pieces.voxels.tolist() == [100] * 3
    assert pieces.pairs.tolist() == [[0, 2], [1, 2]]
    assert pieces.links["contact"].tolist() == [100, 100]


def test_some_supervoxels_are_described_as_among_all(divided_run):
    store = open_store(divided_run[0])
    every = np.arange(store.tables.read_table("parts")["count"].sum()) + 1
    some = np.sort(np.random.default_rng(0).choice(every, len(every) // 4, replace=False))
    whole, few = (Finished(store).among(ids) for ids in (every, some))
    for name, column in few.table.items():
        np.testing.assert_array_equal(column, whole.table[name][some - 1], name)
    inside = np.isin(every[whole.pairs], some).all(axis=1)
    assert inside.any()
    np.testing.assert_array_equal(some[few.pairs], every[whole.pairs[inside]])


def test_footprints_cover_what_each_supervoxel_does(divided_run):
    store = open_store(divided_run[0])
    ids = store.root.array(SUPERVOXELS)[...]
    voxels, prints = np.nonzero(ids), [read_footprints(store, k) for k in range(len(store.parts))]
    for view, (rows, columns) in VIEWS.items():
        pixels = voxels[rows] * ids.shape[columns] + voxels[columns]
        kept = [np.column_stack([p[f"supervoxel_{view}"], p[f"pixel_{view}"]]) for p in prints]
        due = np.column_stack([ids[voxels], pixels])
        np.testing.assert_array_equal(*(np.unique(a, axis=0) for a in (np.vstack(kept), due)))
