"""Edits that need no clustering, on results whose every voxel is known."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from fake_result import bars, labels, paint_result, whole_table, without_doubts  # noqa: F401

from bbseg import BbsegError, open_result
from bbseg.cli.edit import edit
from bbseg.files.folder import Folder
from bbseg.proofreading.places import claims
from bbseg.proofreading.plans import keep_ids
from bbseg.proofreading.request import Request
from bbseg.proofreading.seed_files import read_seeds
from bbseg.proofreading.session import Session, after_rerun
from bbseg.proofreading.staleness import report_is_stale
from bbseg.store.edit_log import CHANGES, LOG, Log
from bbseg.store.layout import REPORT, SUPERVOXELS
from bbseg.store.lock import locked
from bbseg.workers.runner import Runner

pytestmark = pytest.mark.usefixtures("without_doubts")


@pytest.fixture(params=[(0,), (0, 1, 4)], ids=["one part", "three parts"])
def store(tmp_path, request):
    return bars(tmp_path / "r", firsts=request.param)


def neurons(store):
    labels(store)
    return whole_table(store)["neuron"].tolist()


def test_each_edit_does_what_it_says_and_undo_restores_each_step(store, capsys):
    steps = [
        ({"merge": "3,1"}, [3, 3, 2, 3, 3]),
        ({"move": "5,5,100", "to": 2}, [3, 2, 2, 3, 3]),
        ({"remove": "3"}, [0, 2, 2, 0, 0]),
        ({"move": "9,37,70"}, [0, 2, 2, 0, 4]),  # back from removal, under an id never used
        ({"move": "5,30,44", "to": 0}, [0, 2, 0, 0, 4]),  # two voxels beside the neurite
    ]
    tables = []
    for flags, expected in steps:
        tables.append(whole_table(store))
        edit(store.root.url, **flags)
        assert neurons(store) == expected
    assert "--move 5,5,100 --to 2" in store.root.read_bytes(REPORT).decode()
    capsys.readouterr()
    edit(store.root.url)
    assert capsys.readouterr().out.count("applied") == len(steps)
    for table in reversed(tables):
        edit(store.root.url, undo=True)
        np.testing.assert_equal(whole_table(store), table)
    assert neurons(store) == [1, 1, 2, 3, 3]
    assert "--move" not in store.root.read_bytes(REPORT).decode()


def test_only_the_blocks_that_change_are_rewritten(store):
    def shards():
        files = Path(store.root.url).glob("labels/*/*/c/*/*/*")
        return {str(path).split("labels/")[1]: path.stat().st_ino for path in files}

    before = shards()
    edit(store.root.url, merge="1,2")
    changed = {name for name, inode in shards().items() if inode != before[name]}
    assert changed == {"neurons/0/c/0/0/1", "neurons/0/c/0/1/1", "neurons/1/c/0/0/0"}


@pytest.mark.parametrize("point", [{"move": "15,25,105"}, {"move": "30,12.5,65", "um": True}])
def test_points_are_in_the_frame_of_the_whole_stack(tmp_path, point):
    roi = (10, None), (20, None), (5, None)  # in x, the file has an origin of its own
    store = bars(
        tmp_path / "r", voxel_size_um=(2.0, 0.5, 0.5), origin_um=(20.0, 10.0, 15.0), roi=roi
    )
    edit(store.root.url, to=3, **point)
    assert neurons(store) == [1, 3, 2, 3, 3]


def test_bad_edits_are_refused_and_change_nothing(store, tmp_path):
    (tmp_path / "three.csv").write_text("5,5,5\n")
    (tmp_path / "far.csv").write_text("500,5,5,1\n")
    (tmp_path / "same.csv").write_text("5,5,5,1\n5,5,9,2\n")
    for flags, message in [
        ({"merge": "1,9"}, "no neuron 9"),
        ({"merge": "0,1"}, "no neuron 0"),
        ({"merge": "1,1"}, "different neurons"),
        ({"remove": "1" + "0" * 30}, "no neuron"),
        ({"remove": "one"}, "whole numbers"),
        ({"split": 2}, "single supervoxel"),
        ({"move": "0,30,100"}, "background"),
        ({"move": "-1,5,5"}, "outside"),
        ({"move": "5,5,1e300"}, "outside"),
        ({"move": "5,5,5", "to": 1}, "Nothing to do"),
        ({"move": "5,5,5", "to": -1}, "no neuron -1"),
        ({"to": 1}, "--move"),
        ({"merge": "1,2", "undo": True}, "one of"),
        ({"undo": True}, "no edit"),
        ({"seeds": [tmp_path / "none.swc"]}, "Cannot read"),
        ({"seeds": [tmp_path]}, "no .swc"),
        ({"seeds": [tmp_path / "three.csv"]}, "need 4"),
        ({"seeds": [tmp_path / "far.csv"]}, "No seed lies"),
        ({"seeds": [tmp_path / "same.csv"]}, "one supervoxel"),
    ]:
        with pytest.raises(BbsegError, match=message):
            edit(store.root.url, **flags)
    with locked(store.root), pytest.raises(BbsegError, match="Another bbseg"):
        edit(store.root.url, remove="1")
    assert neurons(store) == [1, 1, 2, 3, 3]
    assert not store.root.exists(LOG)


def test_a_damaged_log_is_named_and_kept(store):
    store.root.write_bytes(LOG, b'{"entries": [')
    with pytest.raises(BbsegError, match="damaged"):
        edit(store.root.url, remove="1")
    assert store.root.read_bytes(LOG) == b'{"entries": ['


@pytest.mark.parametrize("undoing", [False, True])
def test_an_edit_cut_short_at_any_write_ends_up_whole_or_not_at_all(store, monkeypatch, undoing):
    states = {0: [1, 1, 2, 3, 3], 1: [1, 1, 1, 3, 3]}
    countdown = [-1]

    def fragile(function):
        def write(*args):
            if "locks" not in str(args[0]):
                countdown[0] -= 1
                if countdown[0] == 0:
                    raise KeyboardInterrupt
            return function(*args)

        return write

    for name in ("write_bytes", "append", "writable_array"):
        monkeypatch.setattr(Folder, name, fragile(getattr(Folder, name)))
    steps = [{"merge": "1,2"}, {"undo": True}]
    edit(store.root.url, remove="3")  # so that there is a report
    edit(store.root.url, undo=True)
    outdated = []
    for writes in range(1, 30):
        if len(Log.read(store.root).entries) != undoing:
            edit(store.root.url, **steps[not undoing])
        countdown[0] = writes
        try:
            edit(store.root.url, **steps[undoing])
            break
        except KeyboardInterrupt:
            # Another program must find either the right labels or none.
            if "ome" in store.root.read_json("labels/neurons/zarr.json")["attributes"]:
                assert neurons(store) == states[len(Log.read(store.root).entries)]
            open_result(store.root.url)
        log = Log.read(store.root)
        assert not log.unfinished
        assert neurons(store) == states[len(log.entries)]
        told = b"--merge" in store.root.read_bytes(REPORT)
        if told != bool(log.entries):
            outdated.append(report_is_stale(store))
    assert 6 < writes < 29
    assert outdated and all(outdated)


def test_a_report_that_fails_does_not_block_later_commands(store, monkeypatch):
    edit(store.root.url, remove="2")
    monkeypatch.setattr("bbseg.output.report.page.build", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        edit(store.root.url, undo=True)
    assert open_result(store.root.url).table(skeletons=False)["neuron"].tolist() == [1, 2, 3]
    assert report_is_stale(store)


def test_edits_are_made_again_on_new_ids_supervoxels_and_origin(store):
    for flags in ({"move": "9,37,70"}, {"merge": "2,4"}, {"remove": "3"}):
        edit(store.root.url, **flags)
    expected = labels(store)[:, 2:] > 0
    supervoxels = np.array([0, 5, 4, 3, 2, 1])[store.root.array(SUPERVOXELS)[:, 2:]]
    supervoxels[:, 40:, 40:43] *= 2
    place = {"origin_um": (0.0, 2.0, 0.0), "roi": ((0, None), (2, None), (0, None))}
    store = paint_result(store.root.url, supervoxels, [0, 7, 7, 8, 9, 9, 8], **place)
    assert after_rerun(Runner(), store) == []
    assert neurons(store) == [8, 0, 8, 9, 9, 8]
    np.testing.assert_array_equal(labels(store) > 0, expected)
    after_rerun(Runner(), store)  # as when a killed run is resumed
    edit(store.root.url, undo=True)
    assert neurons(store) == [8, 7, 8, 9, 9, 8]


def test_an_edit_that_no_longer_fits_is_set_aside_and_tried_again_later(store):
    edit(store.root.url, remove="2")
    edit(store.root.url, merge="1,3")
    bars(store.root.url, (0, 1, 1, 1, 1, 1))
    (warning,) = after_rerun(Runner(), store)  # the merge holds by itself
    assert "--remove 2" in warning
    assert neurons(store) == [1] * 5
    bars(store.root.url, (0, 2, 2, 1, 2, 2))
    assert after_rerun(Runner(), store) == []
    assert neurons(store) == [2, 2, 0, 2, 2]
    assert Log.read(store.root).warnings() == []


def test_a_missing_undo_record_is_explained(store):
    edit(store.root.url, remove="2")
    store.root.remove(CHANGES)
    with pytest.raises(BbsegError, match="record of what the edit changed"):
        edit(store.root.url, undo=True)
    assert len(Log.read(store.root).entries) == 1


def test_a_tracing_claims_what_it_follows_but_not_what_it_crosses(store, tmp_path):
    (tmp_path / "a.swc").write_text("1 0 41 60 5 1 -1\n2 0 41 0 5 1 1\n")
    (tmp_path / "b.csv").write_text("z,y,x,group\n5,51,140,7\n9,37,70,7\n")
    seeds = read_seeds([tmp_path, tmp_path / "b.csv"], store, in_um=False)
    np.testing.assert_array_equal(claims(store, seeds), [(3, 4, 5), (1, 2, 2)])


def test_new_groups_take_the_ids_that_they_overlap_most():
    groups, before = np.array([0, 1, 1, 2, 3, 3, 4]), np.array([0, 5, 6, 6, 6, 7, 8])
    kept = keep_ids(groups, before, np.array([0, 4, 5, 9, 8, 1, 3]), 20)
    assert kept.tolist() == [0, 5, 5, 6, 20, 20, 8]


def test_edits_from_python_are_logged_and_flag_the_report(store):
    result = open_result(store.root.url)
    result.update_report()
    assert "into neuron 3" in result.merge(np.array([3, 1]))
    result.remove(2)
    assert neurons(store) == [3, 3, 0, 3, 3] and report_is_stale(store)
    assert [entry.command for entry in Log.read(store.root).entries] == [
        "--merge 3,1",
        "--remove 2",
    ]
    result.undo()
    result.update_report()
    assert neurons(store) == [3, 3, 2, 3, 3] and not report_is_stale(store)


def test_bad_arguments_from_python_are_refused(store):
    result = open_result(store.root.url)
    for call, message in [
        (lambda: result.merge([1]), "two or more"),
        (lambda: result.remove([]), "at least one"),
        (lambda: result.split(1.5), "whole number"),
        (lambda: result.remove("12"), "whole number"),
        (lambda: result.questions(-1), "negative"),
        (lambda: result.answer((5, 5), (5, 5, 9), same=True), "three numbers"),
        (lambda: result.answer((5, 5, np.nan), (5, 5, 9), same=True), "three numbers"),
        (lambda: result.answer((5, 5, 5), (5, 5, 9), same="no"), "True or False"),
        (lambda: result.answer((5, 5, 5), (5, 5, 9), same=False), "one supervoxel"),
        (lambda: result.answer((5, 5, 5), (0, 30, 100), same=True), "background"),
    ]:
        with pytest.raises(BbsegError, match=message):
            call()
    assert not store.root.exists(LOG)


def test_a_mark_lasts_until_its_neuron_changes_and_survives_a_rerun(store):
    result = open_result(store.root.url)

    def checked():
        table = result.table(skeletons=False)
        return table["neuron"][table["checked"]].tolist()

    edit(store.root.url, check="1,2,3")
    result.check(3, checked=False)
    assert checked() == [1, 2]
    result.merge([2, 3])
    assert checked() == [1]
    result.undo()
    after_rerun(Runner(), bars(store.root.url, (0, 7, 7, 8, 9, 9)))
    assert checked() == [7, 8]
    supervoxels = store.root.array(SUPERVOXELS)[...]
    supervoxels[4, 4, 120] = 2
    after_rerun(Runner(), paint_result(store.root.url, supervoxels, (0, 7, 7, 8, 9, 9)))
    assert checked() == [8]


def test_a_reader_is_told_of_an_edit_that_another_process_has_not_painted(store):
    result = open_result(store.root.url)
    with locked(store.root):
        Session(store).apply(Request("remove", [1]), "--remove 1")
        with pytest.raises(BbsegError, match=r"do not show the last edit yet\. Another bbseg"):
            result.table()
    assert np.unique(np.asarray(result.neurons)).tolist() == [0, 2, 3]


def test_the_log_is_only_added_to(store):
    result, path = open_result(store.root.url), Path(store.root.url, LOG)
    result.merge([1, 2])
    before, inode = path.read_bytes(), path.stat().st_ino
    result.check(1)
    result.undo()
    assert path.read_bytes().startswith(before) and path.stat().st_ino == inode


@pytest.mark.parametrize(
    "ask", [lambda url: edit(url, remove="2"), lambda url: edit(url, undo=True)]
)
def test_when_the_disk_fills_the_message_says_whether_the_edit_was_made(store, monkeypatch, ask):
    def flush(_):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("bbseg.files.retries.WAITS_S", (0,))
    monkeypatch.setattr(os, "fsync", flush)
    room, told = [np.inf], []
    edit(store.root.url, remove="3")
    for flushes in range(0, 200, 3):
        before, room[0] = len(Log.read(store.root).entries), flushes
        try:
            ask(store.root.url)
            break
        except BbsegError as error:
            room[0] = np.inf
            told.append("was made, so do not repeat" in str(error))
        result = open_result(store.root.url)
        made = len(Log.read(store.root).entries) - before
        assert told[-1] == bool(made)
        if made:
            result.undo() if made > 0 else result.remove(3)
    assert set(told) == {False, True}


def test_an_array_keeps_the_labels_that_it_was_asked_for(store):
    result, before = open_result(store.root.url), labels(store)
    first = result.neurons
    result.merge([1, 2])
    second, merged = result.neurons, labels(store)
    result.undo()
    result.remove(3)
    assert np.array_equal(first, before) and np.array_equal(second, merged)


def test_a_table_that_an_edit_overtakes_is_refused(store, monkeypatch):
    monkeypatch.setattr(
        "bbseg.result.neuron_table", lambda *_: open_result(store.root.url).remove(1)
    )
    with pytest.raises(BbsegError, match="edited while it was being read"):
        open_result(store.root.url).table(skeletons=False)
