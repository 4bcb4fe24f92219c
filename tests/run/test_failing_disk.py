"""Each storage call of a run, a resume and an edit fails in turn, and nothing is lost."""

import shutil

import pytest
from failing_disk import Disk, in_turn, stops
from runs import SMALL, write_stack

import bbseg
from bbseg import cli
from bbseg.files.folder import Folder
from bbseg.proofreading.session import after_rerun
from bbseg.run.verification import verify
from bbseg.store.edit_log import Log
from bbseg.store.layout import NEURONS, SUPERVOXELS, open_store
from bbseg.workers.runner import Runner

pytestmark = pytest.mark.usefixtures("no_cluster")


@pytest.fixture(scope="module")
def folder(tmp_path_factory, no_cluster):  # noqa: ARG001
    """With a stack, its result, and that result after two edits."""
    folder = tmp_path_factory.mktemp("failing")
    bbseg.segment(write_stack(folder / "stack.tif"), folder / "plain", **SMALL)
    edited = bbseg.open_result(shutil.copytree(folder / "plain", folder / "edited"))
    edited.merge([1, 2])
    edited.check(1)
    return folder


def state(out):
    """Of a result that any command has opened, and so completed."""
    bbseg.open_result(out)
    entries = Log.read(Folder.at(out)).entries
    store = open_store(out)
    voxels = [store.array(path)[...].tobytes() for path in (NEURONS, SUPERVOXELS)]
    return voxels, [(entry.command, entry.state) for entry in entries]


def assert_same(out, undisturbed):
    assert state(out) == state(undisturbed)
    assert not verify(open_store(out))


def test_calls_that_fail_once_are_tried_again(folder, monkeypatch):
    def command(*words):
        with (disk := Disk(folder)).failing():
            cli.main(list(map(str, words)))
        return len(disk.seen)

    monkeypatch.setattr("bbseg.cli.segment.warm_up", lambda _: None)
    out, flags = folder / "once", ["--roi", "6:22,:32,:", "--block", "16,32,80"]
    run = "segment", folder / "stack.tif", "-o", out, "--denoiser", "none", *flags
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr("bbseg.supervoxels.painting.stage._write_index", interrupt)
        command(*run)
    assert command(*run) > 300
    assert_same(out, folder / "plain")
    assert min(command("edit", out, "--merge", "1,2"), command("edit", out, "--check", 1)) > 300
    command("verify", out)
    assert_same(out, folder / "edited")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.usefixtures("no_report")
def test_a_run_that_each_call_stops_in_turn_resumes_to_the_same_labels(folder):
    out = folder / "stopped"
    disk = Disk(folder, lasting=True, share=0.05)
    assert stops(disk, lambda: bbseg.segment(folder / "stack.tif", out, **SMALL)) > 500 * disk.share
    assert_same(out, folder / "plain")


def test_an_edit_that_each_call_stops_in_turn_is_made_whole_or_not_at_all(folder):
    out = shutil.copytree(folder / "edited", folder / "editing")
    before, result = state(out), bbseg.open_result(out)
    result.remove(1)
    after, made = state(out), []
    result.undo()
    disk = Disk(folder, lasting=True, share=0.2)
    for _ in in_turn(disk, lambda: bbseg.open_result(out).remove(1)):
        now = state(out)
        assert now in (before, after)
        if now == after:
            made.append(result.undo())
    assert state(out) == after and len(made) > 20 * disk.share


def test_no_edit_is_set_aside_because_the_storage_failed_as_it_was_made_again(folder):
    out = shutil.copytree(folder / "plain", folder / "replayed")
    shutil.copy(folder / "edited/bbseg/edits.json", out / "bbseg")
    disk = Disk(folder, lasting=True, share=0.5)
    assert stops(disk, lambda: after_rerun(Runner(), open_store(out))) > 50 * disk.share
    assert_same(out, folder / "edited")
