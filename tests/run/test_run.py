"""Resuming, rerunning and guarding, with stages that take no time."""

import json
import re
import shutil

import numpy as np
import pytest
import tifffile
import toy_pipeline
import zarr
from runs import labels, validate

import bbseg
from bbseg import BbsegError, cli
from bbseg.files.folder import Folder
from bbseg.run.run import Run, messages, needs
from bbseg.run.settings import resolve_settings
from bbseg.store.layout import open_store

STAGES = ["denoise", "cluster", "paint"]


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    monkeypatch.setattr("bbseg.run.run.pipeline", toy_pipeline)
    monkeypatch.setattr(toy_pipeline, "failing", set())


def write(path, seed=0):
    image = np.random.default_rng(seed).integers(0, 110, (4, 2, 16, 140), np.uint8)
    metadata = {"axes": "ZCYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite(path, image, imagej=True, resolution=(2, 2), metadata=metadata)
    return path


@pytest.fixture
def stack(tmp_path):
    return write(tmp_path / "stack.tif")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "résumé [1]::a.ome.zarr"


def run(stack, out, **options):
    """The stages that did any work."""
    toy_pipeline.calls.clear()
    bbseg.segment(stack, out, **{"block": (4, 16, 48), "workers": 1} | options)
    return list(dict.fromkeys(stage for stage, _ in toy_pipeline.calls))


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_the_result_is_valid_and_tells_how_it_was_made(stack, tmp_path):
    out = tmp_path / "out.ome.zarr"
    assert run(stack, out, neurons=4, roi=[slice(1, 3), (None, None), slice(None)]) == STAGES
    validate(out)
    store = open_store(out)
    record = store.record()
    assert store.geometry.origin_um == (2, 0, 0) and store.geometry.voxel_size_um == (2, 0.5, 0.5)
    assert record["settings"]["neurons"] == 4 and record["input"]["source"] == str(stack)
    assert list(record["timings"]) == ["copy", *STAGES, "pyramids", "report"]
    assert record["warnings"] == ["Nothing was denoised."]
    assert "Nothing was denoised." in (out / "report.html").read_text()
    colours = zarr.open_group(out / "labels/neurons").attrs["ome"]["image-label"]["colors"]
    assert [colour["label-value"] for colour in colours] == [4]
    assert np.array_equal(store.root.array("0")[...], tifffile.imread(stack).swapaxes(0, 1)[:, 1:3])
    assert "Found 1 neuron." in messages.summary(store)


def test_no_neuron_is_said_plainly(tmp_path):
    run(np.zeros((2, 4, 16, 16), np.float32), tmp_path / "out.ome.zarr")
    validate(tmp_path / "out.ome.zarr")
    assert "No neurons were found" in messages.summary(open_store(tmp_path / "out.ome.zarr"))


def test_only_what_depends_on_a_change_runs_again(stack, out, monkeypatch):
    run(stack, out)
    everything, image = snapshot(out), snapshot(out / "0") | snapshot(out / "1")
    assert run(stack, out) == [] and snapshot(out) == everything
    assert run(stack, out, neurons=5) == ["cluster", "paint"]
    assert labels(out)[0].max() == zarr.open_array(out / "labels/neurons/1")[...].max() == 5
    assert open_store(out).record()["warnings"] == ["Nothing was denoised."]
    assert run(stack, out, neurons=5, denoiser="none") == STAGES
    assert snapshot(out / "0") | snapshot(out / "1") == image
    monkeypatch.setattr(bbseg, "__version__", "99.0")
    assert run(stack, out, neurons=5, denoiser="none") == STAGES


def test_a_failed_rerun_hides_the_old_labels_and_can_be_taken_back(stack, out):
    run(stack, out)
    before = labels(out)
    toy_pipeline.failing.add(("paint", 2))
    with pytest.raises(BbsegError, match="Out of memory"):
        run(stack, out, neurons=5)
    with pytest.raises(BbsegError, match="unfinished"):
        open_store(out)
    assert "ome" not in json.loads((out / "zarr.json").read_text())["attributes"]
    assert not any(out.glob("labels/*/zarr.json")) and not (out / "report.html").exists()
    toy_pipeline.failing.clear()
    assert run(stack, out) == ["cluster", "paint"]
    assert np.array_equal(labels(out), before)


def test_a_resumed_stage_does_only_the_blocks_that_are_left(stack, out):
    toy_pipeline.failing.add(("paint", 2))
    with pytest.raises(BbsegError):
        run(stack, out)
    toy_pipeline.failing.clear()
    assert run(stack, out) == ["paint"] and toy_pipeline.calls == [("paint", 2)]
    assert np.array_equal(labels(out)[0], tifffile.imread(stack).max(axis=1) > 100)


def test_dropped_intermediates_are_missed_only_after_a_change(stack, out):
    run(stack, out)
    assert run(stack, out, keep_intermediates=False) == []
    assert not (out / "bbseg/work/denoise").exists()
    assert run(stack, out, keep_intermediates=False) == run(stack, out) == []
    assert run(stack, out, neurons=2) == STAGES
    shutil.rmtree(out / "bbseg/work")
    assert run(stack, out, neurons=3) == STAGES and labels(out)[0].max() == 3


def test_a_changed_input_is_noticed_and_another_needs_overwrite(stack, out, tmp_path, capsys):
    run(stack, out)
    assert run(write(stack, seed=1), out) == STAGES
    assert "input has changed" in capsys.readouterr().err
    assert np.array_equal(labels(out)[0], tifffile.imread(stack).max(axis=1) > 100)
    (tmp_path / "moved").mkdir()
    assert run(stack.rename(tmp_path / "moved/stack.tif"), out) == []
    other = write(tmp_path / "other.tif", seed=2)
    with pytest.raises(BbsegError, match=r"different input.*--overwrite"):
        run(other, out)
    assert run(other, out, overwrite=True) == STAGES


def test_overwrite_keeps_the_users_files(stack, out):
    run(stack, out)
    (out / "notes.txt").write_text("mine")
    assert run(stack, out, overwrite=True) == STAGES
    assert (out / "notes.txt").read_text() == "mine"


def test_nothing_but_a_result_is_overwritten(stack, tmp_path):
    out = tmp_path / "out.ome.zarr"
    run(stack, out)
    zarr.create_array(tmp_path / "other.zarr", data=np.ones((2, 4, 8, 8), np.uint8))
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to(out)
    before = snapshot(tmp_path)
    for source, target, message in [
        (stack, stack, "overlap"),
        (stack, tmp_path, "overlap"),
        (out, tmp_path / "link", "overlap"),
        (out, out / "labels/new", "overlap"),
        (stack, tmp_path / "other.zarr", "not a bbseg result"),
        (stack, tmp_path / "file", "not a bbseg result"),
        (stack, tmp_path / "file/below", "Cannot write"),
        (stack, "nonsense://place/out", "Cannot reach"),
        (stack, "", "no name"),
    ]:
        with pytest.raises(BbsegError, match=message):
            run(source, target, overwrite=True)
    assert snapshot(tmp_path) == before


def test_what_is_no_result_or_a_newer_one_is_refused(stack, out, tmp_path):
    for place, message in [(out, "does not exist"), (tmp_path, "not a bbseg"), (stack, "not a bb")]:
        with pytest.raises(BbsegError, match=message):
            open_store(place)
    Folder.at(out).write_json("zarr.json", {"attributes": {"bbseg": {"format_version": 99}}})
    for action in (lambda: open_store(out), lambda: run(stack, out, overwrite=True)):
        with pytest.raises(BbsegError, match=r"format 99.*Update bbseg"):
            action()


def test_too_little_disk_is_refused_unless_the_input_compresses(stack, out, monkeypatch, capsys):
    monkeypatch.setattr(needs, "free_bytes", lambda _: 20_000)
    with pytest.raises(BbsegError, match=r"needs about.*room for 19"):
        run(stack, out)
    assert not out.exists()
    assert run(np.zeros((2, 4, 16, 140), np.uint8), out) == STAGES
    assert "may need up to" in capsys.readouterr().err


@pytest.mark.parametrize("first", [0, 13, 29])
def test_the_estimate_of_disk_sees_data_among_much_padding(out, monkeypatch, capsys, first):
    image = np.zeros((1, 40, 1024, 512), np.uint8)
    data = image[:, first : first + 10, 256:768]
    data[:] = np.random.default_rng(0).integers(0, 256, data.shape)
    monkeypatch.setattr(needs, "LARGE_BYTES", 0)
    run(image, out, block=(40, 512, 512))
    said = re.search(r"needs about ([\d.]+) MiB", "".join(capsys.readouterr()))
    # Random bytes do not compress, and the intermediates have a size of their own.
    assert data.nbytes < float(said[1]) * 2**20 < 1.5 * image.nbytes


def test_flags_beat_the_file(tmp_path):
    file, shifts = tmp_path / "settings.toml", tmp_path / "shifts.txt"
    file.write_text("neurons = 3\n[input]\ntime = 1\naxes = 'ZCYX'\n[correction]\nalign = false")
    shifts.write_text("0 0 0\n1 0.5 -2\n")
    given = {"denoiser": None, "align": None, "shifts": shifts, "unmix": np.eye(2)}
    found = resolve_settings(file, {"time": 0, "axes": None}, **given, neurons=7, preset=None)
    assert (found.neurons, found.input.time, found.input.axes) == (7, 0, "ZCYX")
    assert not found.correction.align and found.correction.mixing == ((1, 0), (0, 1))
    assert found.correction.shifts_voxels == ((0, 0, 0), (1, 0.5, -2))
    with pytest.raises(BbsegError, match="config: Unknown setting 'neuron'"):
        resolve_settings({"neuron": 3}, {}, **given)


def test_a_dry_run_prints_the_plan_and_writes_nothing(stack, out, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(Run, "execute")
    (tmp_path / "slurm.toml").write_text("cores = 4\nmemory = '8G'\njobs = 2")
    before = sorted(tmp_path.iterdir())
    flags = ["--block", "4,16,48", "--slurm", "slurm.toml", "--dry-run"]
    cli.main(["segment", str(stack), "-o", str(out), *flags])
    printed = capsys.readouterr()
    assert "axes ZCYX, uint8: 2 channels of 4×16×140 voxels" in printed.err
    for part in ("3 of 4×16×48", "Memory", "Disk", "2 SLURM jobs of 4", "#SBATCH --mem=8G"):
        assert part in printed.out
    assert sorted(tmp_path.iterdir()) == before
