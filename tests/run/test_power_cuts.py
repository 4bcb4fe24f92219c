"""Only what has been flushed outlasts a power cut. That is enough to go on from, at any moment."""

import os
import shutil
import stat
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from runs import SMALL, labels, write_stack

import bbseg
from bbseg.files.folder import Folder
from bbseg.run.verification import verify
from bbseg.store.edit_log import LOG, Log
from bbseg.store.layout import open_store

pytestmark = pytest.mark.usefixtures("no_cluster", "no_report")


@contextmanager
def power_cuts(folder):
    """Gives a list that grows by what the disk holds of `folder` after each flush."""
    held, states, kept_open, one_at_a_time = {}, [], [], threading.Lock()

    def flush(path):
        kept_open.append(os.open(path, os.O_RDONLY))  # or a new file could take its number
        if stat.S_ISDIR((found := Path(path).stat()).st_mode):
            held[found.st_ino] = {e.name: (e.inode(), e.is_dir()) for e in os.scandir(path)}
        else:
            held[found.st_ino] = Path(path).read_bytes()

    def tree(inode, is_folder):
        if not is_folder:
            return held.get(inode, b"")
        return {n: tree(*each) for n, each in held.get(inode, {}).items() if n != "locks"}

    def fsync(descriptor):
        with one_at_a_time:  # or a thread's older listing could replace a newer one
            flush(f"/proc/self/fd/{descriptor}")
            if (state := tree(folder.stat().st_ino, True)) not in states[-1:]:
                states.append(state)

    for path in (folder, *folder.rglob("*")):
        flush(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        yield states
    for descriptor in kept_open:
        os.close(descriptor)


def after(state, folder):
    """Make `folder` hold that state."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, content in state.items():
        if isinstance(content, dict):
            after(content, folder / name)
        else:
            (folder / name).write_bytes(content)
    return folder


def some(states, count):
    return [states[k] for k in np.linspace(0, len(states) - 1, count).astype(int)]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return write_stack(tmp_path_factory.mktemp("power") / "stack.tif")


@pytest.fixture(scope="module")
def plain(stack, no_cluster):  # noqa: ARG001
    return Path(bbseg.segment(stack, stack.with_name("plain"), **SMALL).location)


@pytest.fixture
def out(plain, tmp_path):
    bbseg.open_result(shutil.copytree(plain, tmp_path / "out")).merge([1, 2])
    return tmp_path / "out"


def test_a_run_resumes_and_is_whole_once_it_has_ended(stack, plain, tmp_path):
    (out := tmp_path / "out").mkdir()
    with power_cuts(out) as states:
        bbseg.segment(stack, out, **SMALL)
    assert not verify(open_store(after(states[-1], out)))
    for state in some(states, 6):
        bbseg.segment(stack, after(state, out), **SMALL)
        assert np.array_equal(labels(out), labels(plain))


def test_an_edit_is_whole_or_not_made_and_is_made_once_confirmed(out):
    before = labels(out)[0]
    with power_cuts(out) as states:
        bbseg.open_result(out).remove(1)
    made = []
    for state in states:
        neurons = np.asarray(bbseg.open_result(after(state, out)).neurons)
        made.append(len(Log.read(Folder.at(out)).entries) - 1)
        assert np.array_equal(neurons, before * (before != made[-1]))
        assert not verify(open_store(out))
    assert made == sorted(made) and (made[0], made[-1]) == (0, 1)


def test_proofread_labels_outlast_a_cut_in_a_rerun_or_in_their_restoring(stack, out):
    proofread, other = labels(out), SMALL | {"roi": [(6, 22), (0, 32), (0, 120)]}
    with power_cuts(out) as rerun:
        bbseg.segment(stack, out, **other)
    with power_cuts(out) as restoring:
        bbseg.restore(out, 1)
    for state in some(rerun[:120], 3):
        bbseg.segment(stack, after(state, out), **other)
        assert np.array_equal(bbseg.restore(out, 1).neurons, proofread[0])
    for state in some(restoring, 8):
        assert np.array_equal(bbseg.restore(after(state, out), 1).neurons, proofread[0])
        assert not verify(open_store(out))


@pytest.mark.parametrize("kept", [0.5, 1])
def test_a_part_of_a_line_in_the_log_is_no_edit(out, kept):
    line = (out / LOG).read_bytes()
    with (out / LOG).open("ab") as log:
        log.write(line[: int(kept * len(line)) - 1].replace(b"merge", bytes(5)))
    bbseg.open_result(out).remove(1)
    assert [entry.action for entry in Log.read(Folder.at(out)).entries] == ["merge", "remove"]


@pytest.mark.parametrize(
    "names",
    [
        ["zarr.json"],
        ["zarr.json", "bbseg/header.json"],
        ["bbseg/tables/supervoxels.npz", "bbseg/contents.json", "bbseg/edits/*.npz"],
    ],
)
def test_the_same_command_recovers_files_that_a_disk_has_emptied(stack, out, names):
    proofread = labels(out)
    for path in (path for name in names for path in out.glob(name)):
        path.write_bytes(b"")
    bbseg.segment(stack, out, **SMALL)
    assert np.array_equal(labels(out), proofread) and not verify(open_store(out))


def test_a_done_mark_is_not_believed_beside_an_emptied_file(stack, plain, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("bbseg.supervoxels.painting.stage._write_index", lambda _: 1 / 0)
        bbseg.segment(stack, tmp_path / "out", **SMALL)
    (tmp_path / "out/labels/neurons/0/c/0/0/0").write_bytes(b"")
    bbseg.segment(stack, tmp_path / "out", **SMALL)
    assert np.array_equal(labels(tmp_path / "out"), labels(plain))
