"""A result that has lost a file, as in an interrupted copy, never passes for a whole one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from runs import SMALL, labels, validate, write_stack

import bbseg
from bbseg import BbsegError
from bbseg.cli.edit import edit
from bbseg.cli.verify import verify
from bbseg.files.folder import Folder
from bbseg.proofreading.request import Request
from bbseg.proofreading.session import Session
from bbseg.store.contents import CONTENTS
from bbseg.store.edit_log import LOG, LOGGED, UNPAINTED, Log
from bbseg.store.header import SPARE
from bbseg.store.layout import open_store

pytestmark = pytest.mark.usefixtures("no_cluster")
STORED = Path(__file__).parents[1] / "stored"
SPOILERS = {
    "missing": Path.unlink,
    "cut": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "unfilled": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return write_stack(tmp_path_factory.mktemp("damage") / "stack.tif")


@pytest.fixture(scope="module")
def whole(stack, no_cluster):  # noqa: ARG001
    result = bbseg.segment(stack, stack.with_name("whole"), **SMALL)
    result.merge([1, 2])
    return Path(result.location)


@pytest.fixture
def out(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "out")


def files(folder):
    """Of the result itself, with what they hold."""
    found = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*"))}
    own = (name for name in found if not name.startswith(("bbseg/work/", "bbseg/proofread/")))
    return {name: found[name].read_bytes() for name in own if found[name].is_file()}


def voxels(folder):
    return {name: data for name, data in files(folder).items() if "/c/" in name}


def undo_record(out):
    return next(out.glob("bbseg/edits/*.npz")).relative_to(out).as_posix()


def can_be_remade(name):
    follows = name.startswith(("1/", "labels/neurons/", "labels/supervoxels/1/"))
    return follows or name.endswith("zarr.json")


@pytest.mark.parametrize("spoil", SPOILERS)
def test_each_file_is_made_again_or_else_named_and_nothing_changes(out, spoil, capsys):
    before = files(out)
    assert len(before) > 30
    # Trees are traced again whenever they are not there.
    trees = {name for name in before if name.startswith("bbseg/tables/trees/")}
    # The spare and the note on the log only stand by, and `verify` finds their damage.
    for name in set(before) - {"report.html", undo_record(out), SPARE, LOGGED, *trees}:
        SPOILERS[spoil](out / name)
        if can_be_remade(name):
            bbseg.open_result(out)
            assert f"{name} is" in capsys.readouterr().err
        else:
            spoilt = files(out)
            with pytest.raises(BbsegError, match=f"{name} is (missing|damaged)"):
                bbseg.open_result(out).remove(1)
            assert files(out) == spoilt
            (out / name).write_bytes(before[name])
        assert files(out) == before, name


def test_a_file_that_goes_after_the_result_was_opened_stops_an_edit(out):
    result = bbseg.open_result(out)
    (out / "labels/supervoxels/0/c/0/0/0").unlink()
    with pytest.raises(BbsegError, match="c/0/0/0 is missing"):
        result.remove(1)
    assert len(Log.read(Folder.at(out)).entries) == 1


def test_a_copy_from_within_an_edit_that_lacks_its_notes_is_painted_anew(out):
    expected = labels(out)[0]
    Session(open_store(out)).apply(Request("remove", [1]), "--remove 1")
    shutil.rmtree(out / UNPAINTED)
    assert np.array_equal(bbseg.open_result(out).neurons, expected * (expected != 1))
    validate(out)


def test_the_record_follows_edits_and_minds_no_other_file(out, capsys):
    for name in ("notes.txt", "0/c/Thumbs.db", "bbseg/more/1.npz"):
        Folder.at(out).write_bytes(name, b"mine")
    result = bbseg.open_result(out)
    for change in (lambda: result.remove(result.table(skeletons=False)["neuron"]), result.undo):
        change()
        verify(str(out))
    printed = capsys.readouterr()
    assert printed.out.count("is whole.") == 2 and not printed.err


def test_a_lost_log_can_be_given_up(out, stack):
    (out / LOG).unlink()
    with pytest.raises(BbsegError, match=r"edits\.json is missing.*only \{\}"):
        bbseg.segment(stack, out, **SMALL, neurons=2)
    (out / LOG).write_text("{}")
    assert "Removed" in bbseg.open_result(out).remove(1)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("0/c/0/0/0/1", "repaired"),
        ("report.html", "from 'report'"),
        ("labels/supervoxels/0/c/0/0/0", "from 'paint'"),
        ("bbseg/tables/graph.npz", "from 'merge'"),
        (CONTENTS, "from 'copy'"),
    ],
)
def test_segment_makes_what_is_lost_and_keeps_the_edits(whole, out, stack, name, said, capsys):
    (out / name).unlink()
    bbseg.segment(stack, out, **SMALL)
    text = capsys.readouterr().err
    assert f"{name} is missing" in text and said in text and "up to date" not in text
    assert voxels(out) == voxels(whole) and (out / name).exists()


@pytest.mark.usefixtures("no_report")
def test_a_rerun_does_not_build_on_intermediates_with_a_gap(whole, out, stack, capsys):
    (out / "bbseg/work/denoise/voxels/1.npz").unlink()
    bbseg.segment(stack, out, **SMALL, config={"painting": {"refine": False}})
    assert "voxels/1.npz is missing. Running again from 'denoise'" in capsys.readouterr().err
    assert np.array_equal(labels(out)[1] > 0, labels(whole)[1] > 0)


@pytest.mark.usefixtures("no_report")
def test_a_copy_of_an_unfinished_run_does_not_trust_its_marks(whole, stack, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("bbseg.supervoxels.painting.stage._write_index", lambda _: 1 / 0)
        bbseg.segment(stack, tmp_path / "stopped", **SMALL)
    out = shutil.copytree(tmp_path / "stopped", tmp_path / "out")
    for name in ("0/c/0/0/0/0", "labels/supervoxels/0/c/0/0/0"):
        (out / name).unlink()
    bbseg.segment(stack, out, **SMALL).merge([1, 2])
    assert voxels(out) == voxels(whole)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 4] ^= 1
    path.write_bytes(data)


def test_verify_reads_everything_and_changes_nothing(whole, out, capsys):
    spoilt = ["0/c/0/0/0/0", "1/c/0/0/0/0", "bbseg/tables/projections.npz"]
    for name in spoilt:
        flip_a_bit(out / name)
    (out / undo_record(whole)).unlink()
    before = files(out)
    for repair in (False, True):
        with pytest.raises(BbsegError, match="Nothing was changed"):
            verify(str(out), repair=repair)
        assert files(out) == before
    listed = [f"damaged: {name}" for name in spoilt] + [f"missing: {undo_record(whole)}"]
    assert capsys.readouterr().out.splitlines() == listed

    for name in (spoilt[0], spoilt[2], undo_record(whole)):
        shutil.copy(whole / name, out / name)
    (out / "report.html").unlink()
    with pytest.raises(BbsegError, match="--repair"):
        verify(str(out))
    verify(str(out), repair=True)
    assert voxels(out) == voxels(whole) and (out / "report.html").exists()


def test_verify_notices_a_flipped_bit_anywhere_in_the_metadata_or_the_log(out):
    before, rng = files(out), np.random.default_rng(0)
    for name in (name for name in before if name.endswith(".json")):
        places = [at for at, byte in enumerate(before[name]) if chr(byte).isalnum()]
        for at in rng.choice(places, 6).tolist():
            data = bytearray(before[name])
            data[at] ^= 1
            (out / name).write_bytes(data)
            with pytest.raises(BbsegError):
                verify(str(out))
        (out / name).write_bytes(before[name])


def flip_the_voxel_size(out):
    header = json.loads((out / "zarr.json").read_text())
    header["attributes"]["bbseg"]["geometry"]["voxel_size_um"][0] = 0.7
    (out / "zarr.json").write_text(json.dumps(header))


def test_a_damaged_record_is_repaired_from_its_spare(out):
    before = files(out)
    flip_the_voxel_size(out)
    assert bbseg.open_result(out).voxel_size_um == (0.5, 0.5, 0.5) and files(out) == before


def test_verify_holds_an_older_record_against_the_metadata(old):
    flip_the_voxel_size(old)
    with pytest.raises(BbsegError, match=r" zarr\.json is damaged.*Nothing was changed"):
        verify(str(old), repair=True)


def test_a_result_with_a_gap_is_no_input(out, tmp_path):
    (out / "0/c/0/0/0/1").unlink()
    with pytest.raises(BbsegError, match="0/c/0/0/0/1 is missing"):
        bbseg.segment(out, tmp_path / "again")


@pytest.fixture(params=[1, 2])
def old(request, tmp_path):
    shutil.unpack_archive(STORED / f"format-{request.param}.zip", tmp_path / "old")
    return tmp_path / "old"


@pytest.mark.parametrize("spoil", ["missing", "cut"])
def test_older_results_are_checked_against_their_tables(old, spoil, capsys):
    verify(str(old))
    assert "as far as its tables tell" in capsys.readouterr().out
    before, shown = files(old), labels(old)
    unused = ("setting", "blocks", "edits/", "edits-", "bbseg/zarr")
    for name in (name for name in before if not any(word in name for word in unused)):
        SPOILERS[spoil](old / name)
        try:
            bbseg.open_result(old)
            assert f"{name} is" in capsys.readouterr().err and np.array_equal(labels(old), shown)
        except BbsegError as error:
            assert f"{name} is" in str(error) and not name.startswith("labels/neurons/0/c")
        (old / name).write_bytes(before[name])


def test_verify_finds_neurons_from_before_an_edit(old):
    stale = old / "labels/neurons/0/c/0/0/0"
    data = stale.read_bytes()
    bbseg.open_result(old).remove(1)
    expected = labels(old)
    stale.write_bytes(data)
    with pytest.raises(BbsegError, match="--repair"):
        verify(str(old))
    verify(str(old), repair=True)
    assert np.array_equal(labels(old), expected)


@pytest.mark.usefixtures("no_report")
def test_older_edits_and_tracings_follow_an_origin_that_was_dropped(old, tmp_path):
    record = json.loads((old / "zarr.json").read_text())
    record["attributes"]["bbseg"]["input"] |= {"source": str(tmp_path / "a.tif"), "name": "a.tif"}
    (old / "zarr.json").write_text(json.dumps(record))
    result = bbseg.open_result(old)
    notes = {"axes": "ZCYX", "unit": "um", "spacing": 0.5, "xorigin": -1000}
    planes = np.asarray(result.image).swapaxes(0, 1)
    tifffile.imwrite(tmp_path / "a.tif", planes, imagej=True, resolution=(2.5, 2.5), metadata=notes)
    z, y, x = np.argwhere(np.asarray(result.neurons) == 2).T * np.c_[[0.5, 0.4, 0.4]]
    np.savetxt(tmp_path / "seeds.csv", np.c_[z, y, x][::9], header="z y x")

    # The tubes run straight from edge to edge, as a light sheet's stripes do.
    result = bbseg.segment(tmp_path / "a.tif", old, config={"scale": {"even_stripes": False}})
    assert result.origin_um == pytest.approx((0, 0, 400))
    assert {entry.state for entry in Log.read(Folder.at(old)).entries} == {"applied"}
    edit(str(old), seeds=[tmp_path / "seeds.csv"], um=True)
    assert "is neuron" in Log.read(Folder.at(old)).entries[-1].outcome
