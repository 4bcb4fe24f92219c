import json
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import tifffile
import yaozarrs

from bbseg.cli import main
from bbseg.cli import simulate as cli
from bbseg.cli.evaluate import evaluate
from bbseg.errors import BbsegError
from bbseg.read.stack import open_stack
from bbseg.read.text.swc import read_swc
from bbseg.simulation import blockwise, imaging, stored
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Simulation
from bbseg.workers.runner import Runner

EVERYTHING = (slice(None),) * 3
LINE = "1 0 2 4 6 0 -1\n2 0 20 4 6 0 1\n"


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr("bbseg.workers.cluster.connect", lambda *_: nullcontext(Runner()))


def run(out, optics=None, overwrite=False, swc=None, swc_unit="1,1,1", **tissue):
    tissue = cli.Tissue(**{"shape": "12,30,40", "neurons": 3} | tissue)
    cli.simulate(
        out=str(out), swc=swc, swc_unit=swc_unit, overwrite=overwrite, tissue=tissue, optics=optics
    )
    return out


@pytest.mark.parametrize(
    ("flags", "values"),
    [
        ("--voxel-size 1,2,2 --somata", {"voxel_size_um": (1, 2, 2), "somata": True}),
        ("--microscope --layout cells", {"microscope": {}, "layout": "cells"}),
        ("--haze 0", {"microscope": {"haze": 0}}),
        ("--bits 8 --halo-um 2,1,1", {"microscope": {"bits": 8, "halo_um": (2, 1, 1)}}),
        ("--soma-gain 2 --aberration -1", {"microscope": {"soma_gain": 2, "aberration": -1}}),
    ],
)
def test_flags_change_only_their_own_settings(tmp_path, flags, values):
    main(["simulate", str(out := tmp_path / "a.zarr"), "--shape", "8,16,16", *flags.split()])
    record = stored.read_record(stored.root_of(out))
    assert Simulation(**record["settings"]) == Simulation(shape=(8, 16, 16), **values)


def test_a_stored_simulation_is_valid_and_equals_the_one_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(imaging, "default_block", lambda *_: (5, 16, 80))
    optics = cli.Optics(shift_voxels=1, cross_talk=0.1)
    out = run(tmp_path / "a.ome.zarr", optics, shape="12,30,140")
    record, truth = stored.read_record(stored.root_of(out)), stored.open_truth(out)
    made = simulate(Simulation(**record["settings"]))

    stack = open_stack(out)
    assert stack.voxel_size_um == (0.5, 0.4, 0.4)
    assert np.array_equal(stack.read(EVERYTHING), made.image)
    assert np.array_equal(truth.root.array("labels/truth/0")[:], made.truth.labels)
    assert np.array_equal(truth.root.array("labels/shared/0")[:], made.truth.shared)
    assert record["foreground"] == (made.truth.labels > 0).mean()
    assert record["mixing"][1] == [0.1, 1, 0, 0]
    assert record["shifts_voxels"] == made.optics.shifts_voxels.tolist()
    tree = read_swc(out / "truth/swc/neuron-2.swc")
    assert tree.points == pytest.approx(made.neurons[1].tree.points, abs=1e-3)
    labels = np.roll(made.truth.labels, 2, axis=1)
    assert score(labels, truth) == score(labels, made.truth)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yaozarrs.validate_zarr_store(str(out))


@pytest.mark.parametrize(("shape", "channels"), [("12,30,40", 4), ("1,30,40", 1), ("5,30,40", 3)])
def test_a_tiff_holds_the_same_image(tmp_path, shape, channels):
    tiff = open_stack(run(tmp_path / "a.tif", shape=shape, channels=channels))
    beside = open_stack(tmp_path / "a.truth.ome.zarr")
    assert np.array_equal(tiff.read(EVERYTHING), beside.read(EVERYTHING))
    assert tiff.voxel_size_um == pytest.approx((0.5, 0.4, 0.4))


def test_a_url_serves_as_the_output(tmp_path, capsys):
    url = run(f"memory://{tmp_path.name}/a.ome.zarr")
    evaluate(f"{url}/labels/truth", url)
    assert "foreground  1.000" in capsys.readouterr().out


def test_swc_files_in_voxels_and_without_radii_can_stay_in_place(tmp_path):
    (tmp_path / "line.swc").write_text(LINE)
    out = run(tmp_path / "a.zarr", swc=tmp_path, swc_unit="0.5,0.4,0.4", neurons=1, placements=0)
    truth = stored.open_truth(out)
    rows = truth.near(truth.grid[0])
    assert rows["voxel"][rows["centre"]].tolist() == [[6, 4, x] for x in range(2, 21)]
    assert len(rows["voxel"]) > 3 * 19


def test_a_few_swc_files_give_many_neurons_all_in_the_stack(tmp_path):
    (tmp_path / "far.swc").write_text("1 0 900 900 900 1 -1\n2 0 990 900 900 1 1\n")
    out = run(tmp_path / "a.zarr", swc=tmp_path, neurons=5)
    assert stored.read_record(stored.root_of(out))["neurons_present"] == 5


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif"])
def test_a_simulation_is_replaced_only_on_request(tmp_path, name):
    out = run(tmp_path / name)
    stored.root_of(out).write_bytes("notes.txt", b"mine")
    with pytest.raises(BbsegError, match="--overwrite"):
        run(out, channels=2)
    assert open_stack(out).shape[0] == 4
    run(out, overwrite=True, channels=2, neurons=1)
    assert open_stack(out).shape[0] == 2
    assert (stored.root_of(out) / stored.TREES).names() == ["neuron-1.swc"]
    assert stored.root_of(out).read_bytes("notes.txt") == b"mine"


@pytest.mark.parametrize(
    ("name", "precious"),
    [
        ("a.zarr", "a.zarr/0"),
        ("a.zarr", "a.zarr"),
        ("a.tif", "a.tif"),
        ("a.tif", "a.truth.ome.zarr/0"),
    ],
)
def test_nothing_else_is_ever_replaced(tmp_path, name, precious):
    path = tmp_path / precious
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, np.ones((4, 4), np.uint8))
    before = path.read_bytes(), sorted(tmp_path.rglob("*"))
    with pytest.raises(BbsegError, match="not made by"):
        run(tmp_path / name, overwrite=True)
    assert (path.read_bytes(), sorted(tmp_path.rglob("*"))) == before


def test_an_interrupted_simulation_passes_for_neither_image_nor_truth(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    out = run(tmp_path / "a.zarr")
    monkeypatch.setattr(blockwise, "_write_block", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(out, overwrite=True)
    for opener in (open_stack, stored.open_truth):
        with pytest.raises(BbsegError, match="unfinished"):
            opener(out)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("a.png", {}, "must end in"),
        ("a.zarr", {"shape": "10,10"}, "--shape takes 3"),
        ("a.zarr", {"shape": "100000,100000,100000"}, "free"),
        ("a.zarr", {"anchored": 10}, "'anchored' cannot be 10"),
        ("a.zarr", {"optics": cli.Optics(fading=1)}, "fading' cannot be 1"),
    ],
)
def test_bad_flags_are_explained_before_anything_is_written(tmp_path, name, flags, message):
    with pytest.raises(BbsegError, match=message):
        run(tmp_path / name, **flags)
    assert not list(tmp_path.iterdir())


def test_unusable_tracings_are_explained(tmp_path):
    with pytest.raises(BbsegError, match=r"no \.swc file"):
        run(tmp_path / "a.zarr", swc=tmp_path)
    (tmp_path / "nm.swc").write_text("1 0 0 0 0 500 -1\n2 0 90000 0 0 500 1\n")
    with pytest.raises(BbsegError, match="--swc-unit"):
        run(tmp_path / "a.zarr", swc=tmp_path)


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_evaluate_scores_a_label_tiff(tmp_path, capsys, dtype):
    out, tiff = str(run(tmp_path / "a.tif")), str(tmp_path / "labels.tif")
    labels = stored.root_of(out).array("labels/truth/0")[:]
    tifffile.imwrite(tiff, np.where(labels == 2, 0, 10 * labels).astype(dtype))
    capsys.readouterr()
    evaluate(tiff, out, json=True)
    scores = json.loads(capsys.readouterr().out)
    assert (scores["ari"], scores["labels"], scores["neurons"]) == (1, 2, 3)
    assert [match["label"] for match in scores["matches"]] == [10, 0, 30]
    evaluate(tiff, out)
    assert "2 labels for 3 neurons" in capsys.readouterr().out


def test_evaluate_explains_the_wrong_files(tmp_path):
    out, tiff = str(run(tmp_path / "a.zarr")), str(tmp_path / "labels.tif")
    tifffile.imwrite(tiff, np.full((12, 30, 40), 0.5, np.float32))
    for labels, truth, message in [
        (out, tiff, "not a label image"),
        (tiff, tiff, "no ground truth"),
        (tiff, out, "fractional"),
    ]:
        with pytest.raises(BbsegError, match=message):
            evaluate(labels, truth)
