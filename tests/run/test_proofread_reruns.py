"""No command loses proofreading, and the same voxels keep their labels."""

import json
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from runs import SMALL, labels, validate, write_stack

import bbseg
from bbseg import BbsegError
from bbseg.cli import main
from bbseg.files.folder import Folder
from bbseg.output.export import files
from bbseg.run.verification import verify
from bbseg.store.edit_log import LOG, Log
from bbseg.store.layout import open_store

pytestmark = pytest.mark.usefixtures("no_cluster", "no_report")
STORED = Path(__file__).parents[1] / "stored"
# On two tubes, in the whole stack.
A, B = (12, 13, 20), (16, 16, 120)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return write_stack(tmp_path_factory.mktemp("proofread") / "stack.tif")


@pytest.fixture(scope="module")
def proofread(stack, no_cluster):  # noqa: ARG001
    result = bbseg.segment(stack, stack.with_name("proofread"), **SMALL)
    result.answer(A, B, same=True)
    result.split(neuron_at(result, A))
    result.answer(A, B, same=True)
    result.check(result.table(skeletons=False)["neuron"])
    return Path(result.location)


@pytest.fixture
def out(proofread, tmp_path):
    return shutil.copytree(proofread, tmp_path / "it's a result")


def neuron_at(result, point):
    return int(np.asarray(result.neurons)[*np.subtract(point, result.first_voxel)])


def edits(out):
    return [(entry.command, entry.state) for entry in Log.read(Folder.at(out)).entries]


def checked(out):
    return bbseg.open_result(out).table(skeletons=False)["checked"].tolist()


@pytest.mark.parametrize(
    "change",
    [{"neurons": 1}, {"roi": [(4, 20), (0, 30), (8, 136)]}, {"overwrite": True}, {"version": "99"}],
    ids=lambda change: next(iter(change)),
)
def test_a_rerun_first_names_the_command_that_brings_them_back(
    stack, proofread, out, change, capsys, monkeypatch
):
    image, options = np.asarray(bbseg.open_result(out).image), SMALL | change
    monkeypatch.setattr(bbseg, "__version__", options.pop("version", bbseg.__version__))
    bbseg.segment(stack, out, **options)
    rerun, before_work = labels(out), capsys.readouterr().err.partition(": done")[0]
    kept = zarr.open_array(out / "bbseg/proofread/1/labels/neurons/0", mode="r")
    assert np.array_equal(kept, labels(proofread)[0])
    validate(out / "bbseg/proofread/1")

    main(shlex.split(re.search("`bbseg (restore .*?)`", before_work)[1]))
    assert np.array_equal(labels(out), labels(proofread)) and edits(out) == edits(proofread)
    assert np.array_equal(bbseg.open_result(out).image, image) and all(checked(out))
    assert not verify(open_store(out))
    validate(out)
    assert "Undid --check" in bbseg.open_result(out).undo()
    if "neurons" in change:  # what the restoring replaced had edits too
        with pytest.raises(BbsegError, match=r"(?s)version 1, .*: 4.*version 2"):
            bbseg.restore(out)
        assert np.array_equal(bbseg.restore(out, 2).neurons, rerun[0])


@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_upgrade_keeps_them(tmp_path, number):
    shutil.unpack_archive(STORED / f"format-{number}.zip", out := tmp_path / "old")
    before, made, lacking = labels(out), edits(out), verify(open_store(out))
    image = np.asarray(bbseg.open_result(out).image)
    bbseg.segment(image, out, config={"scale": {"even_stripes": False}})
    assert open_store(out).record()["version"] == bbseg.__version__
    assert edits(out) == made
    result = bbseg.restore(out)
    assert np.array_equal(labels(out), before) and verify(open_store(out)) == lacking
    result.undo()
    assert edits(out) == made[:-1]


def test_without_proofreading_nothing_is_kept(stack, tmp_path):
    for neurons in (None, 2):
        bbseg.segment(stack, tmp_path / "out", **SMALL, neurons=neurons)
    with pytest.raises(BbsegError, match="keeps no earlier"):
        bbseg.restore(tmp_path / "out")


def test_labels_that_come_out_the_same_get_exactly_the_same_edits(stack, proofread, out):
    bbseg.segment(stack, out, **SMALL, neurons=1)
    assert not all(checked(out))
    bbseg.segment(stack, out, **SMALL)
    assert np.array_equal(labels(out), labels(proofread)) and all(checked(out))


@pytest.mark.parametrize("how", ["touched", "copied", "converted", "in memory"])
def test_the_same_voxels_are_not_segmented_again(stack, proofread, out, how, tmp_path, capsys):
    source, options = Path(shutil.copy(stack, tmp_path / "other name.tif")), dict(SMALL)
    planes = tifffile.imread(stack)
    if how == "touched":
        bbseg.segment(source, out, **options)
        os.utime(source, (1, 1))
    elif how == "converted":
        notes = {"axes": "ZCYX", "unit": "um", "spacing": 0.5, "xorigin": -100}
        layout = {"imagej": True, "resolution": (2, 2), "compression": "zlib"}
        tifffile.imwrite(source, planes, metadata=notes, **layout)
    elif how == "in memory":
        source, options = planes, options | {"axes": "ZCYX", "voxel_size": [0.5] * 3}
    result = bbseg.segment(source, out, **options)
    assert "paint: done" not in capsys.readouterr().err and not (out / "bbseg/proofread").exists()
    assert np.array_equal(labels(out), labels(proofread))
    assert result.origin_um == (3, 0, 50 * (how == "converted"))


def test_one_other_voxel_is_another_input(stack, out):
    planes = tifffile.imread(stack)
    planes[21, 2, 31, 135] += 1
    with pytest.raises(BbsegError, match="a different input"):
        bbseg.segment(planes, out, axes="ZCYX", voxel_size=[0.5] * 3, **SMALL)


def test_a_corrected_voxel_size_changes_no_label_and_later_reruns_find_the_edits(
    stack, proofread, out
):
    result, size = bbseg.open_result(out), (2.0, 0.25, 0.25)
    tree = result.skeletons()[neuron_at(result, A)]
    bbseg.segment(stack, out, **SMALL, voxel_size=size)
    assert np.array_equal(labels(out), labels(proofread)) and all(checked(out))
    assert result.voxel_size_um == size and result.origin_um == (12, 0, 0)
    assert result.skeletons()[neuron_at(result, A)].points[:, 2].max() == pytest.approx(
        tree.points[:, 2].max() / 2, 0.1
    )
    assert not verify(open_store(out))
    validate(out)
    bbseg.segment(stack, out, **SMALL | {"block": (16, 32, 48)}, voxel_size=(1.5, 1, 1))
    assert edits(out)[0][1] == "applied" and neuron_at(result, A) == neuron_at(result, B) > 0


@pytest.mark.parametrize("last", ["remove", "check"])
def test_an_older_copy_of_the_log_is_refused(stack, out, last):
    older, result = (out / LOG).read_bytes(), bbseg.open_result(out)
    getattr(result, last)(neuron_at(result, A))
    before = labels(out)
    (out / LOG).write_bytes(older)
    for command in (lambda: bbseg.open_result(out), lambda: bbseg.segment(stack, out, **SMALL)):
        with pytest.raises(BbsegError, match="does not fit the labels"):
            command()
    assert np.array_equal(labels(out), before) and LOG in verify(open_store(out))


def test_an_older_copy_of_an_earlier_formats_log_is_refused(tmp_path):
    shutil.unpack_archive(STORED / "format-3.zip", out := tmp_path / "old")
    log = json.loads((out / LOG).read_text())
    (out / LOG).write_text(json.dumps(log | {"entries": log["entries"][:1], "labels": "earlier"}))
    with pytest.raises(BbsegError, match="does not fit the labels"):
        bbseg.open_result(out)
    assert LOG in verify(open_store(out))


def test_a_log_that_is_put_into_unedited_labels_is_made_again_by_a_run(stack, out):
    bbseg.segment(stack, out, **SMALL, overwrite=True)
    shutil.copy(out / "bbseg/proofread/1" / LOG, out / LOG)
    with pytest.raises(BbsegError, match="does not fit the labels"):
        bbseg.open_result(out)
    result = bbseg.segment(stack, out, **SMALL)
    assert neuron_at(result, A) == neuron_at(result, B) > 0


def test_a_result_that_is_held_over_a_rerun_is_in_one_state(stack, out):
    result = bbseg.open_result(out)
    neurons, image = result.neurons, result.image
    fresh = bbseg.segment(stack, out, **SMALL | {"roi": [(4, 20), (2, 30), (8, 136)]})
    assert result.origin_um == fresh.origin_um == (2, 1, 4) and result.neurons.shape == (
        16,
        28,
        128,
    )
    np.testing.assert_equal(result.table(), fresh.table())
    for stale in (neurons, image):
        with pytest.raises(BbsegError, match="begun to replace"):
            stale.compute()


@pytest.mark.parametrize("overtaking", ["edit", "rerun"])
def test_an_export_that_is_overtaken_writes_nothing(stack, out, overtaking, monkeypatch, capsys):
    def write_labels(*arguments, plain=files.write_labels):
        if overtaking == "edit":
            (result := bbseg.open_result(out)).remove(neuron_at(result, A))
        else:
            bbseg.segment(stack, out, **SMALL, neurons=1)
        plain(*arguments)

    monkeypatch.setattr(files, "write_labels", write_labels)
    with pytest.raises(SystemExit):
        main(["export", str(out), "--tiff", str(out.with_name("labels.tif"))])
    assert re.search("begun to replace|edited while", capsys.readouterr().err)
    assert not out.with_name("labels.tif").exists()
