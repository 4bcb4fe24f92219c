"""The plugin, driven by mouse and key events."""

import csv
import errno
import os
import shutil
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import tifffile
import zarr
from clicking import LEFT, PATIENCE_MS, PLAIN, SHIFT, User
from fake_result import labels
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QFileDialog
from twin_fibres import POINTS, SIZE_UM, segment, stack

import bbseg
from bbseg.files.folder import Folder
from bbseg.proofreading.staleness import report_is_stale
from bbseg.store.edit_log import Log
from bbseg.store.layout import open_store
from bbseg.store.lock import locked

(A1, A2), (B1, B2), (C1, _) = POINTS
CORNER = (1, 2, 3)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    roi = [(start, None) for start in CORNER]
    return segment(tmp_path_factory.mktemp("run") / "r", neurons=3, roi=roi).location


@pytest.fixture
def store(original, tmp_path):
    return open_store(shutil.copytree(original, tmp_path / "r.ome.zarr"))


@pytest.fixture
def user(viewer, qtbot, store):
    from bbseg.viewer.opening import show

    show(viewer, store)
    return User(viewer, qtbot)


def test_a_dropped_result_opens_in_its_place_with_skeletons(viewer, qtbot, store):
    from napari.settings import get_settings

    get_settings().plugins.extension2reader = {f"{store.root.url}/": "bbseg"}
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(store.root.url)])
    viewer.window._qt_viewer.dropEvent(
        QDropEvent(QPointF(9, 9), Qt.DropAction.CopyAction, data, LEFT, PLAIN)
    )
    qtbot.waitUntil(lambda: "marks" in viewer.layers, timeout=PATIENCE_MS)
    user = User(viewer, qtbot)
    assert [layer.name for layer in viewer.layers][:4] == [*store.geometry.channel_names, "neurons"]
    np.testing.assert_allclose(viewer.layers["neurons"].translate, np.multiply(CORNER, SIZE_UM))
    user.wait(lambda: len(viewer.layers["skeletons"].data))
    trees = viewer.layers["skeletons"]
    starts = np.rint((trees.data[:, 0] * trees.scale + trees.translate) / SIZE_UM).astype(int)
    # Bridges between a neuron's two fibres lie in no label.
    assert set(labels(store)[*(starts - CORNER).T].tolist()) - {0} == {1, 2, 3}
    viewer.layers["neurons"].visible = False
    viewer.dims.set_point(0, 8)
    assert (viewer.screenshot(flash=False)[..., :3].reshape(-1, 3).max(axis=0) > 150).all()


def test_a_result_without_a_copy_shows_its_input_and_then_only_its_labels(viewer, tmp_path):
    from bbseg.viewer.source import Source

    zarr.create_array(tmp_path / "in", data=stack(), dimension_names=list("czyx"))
    bbseg.segment(tmp_path / "in", tmp_path / "out", voxel_size=SIZE_UM, copy_input=False)
    store = open_store(tmp_path / "out")
    for expected in (stack()[1], 0):
        layers = [data for data, *_ in Source(store, viewer).layers()]
        np.testing.assert_array_equal(np.asarray(layers[1]), expected)
        np.testing.assert_array_equal(np.asarray(layers[-1]), labels(store))
        shutil.rmtree(tmp_path / "in", ignore_errors=True)


def test_clicks_and_keys_merge_cut_remove_and_undo(user, store):
    a, b, c = user.sees(A1, B1, C1)
    user.click(A1)
    assert user.panel.list.selected() == [a]
    user.click(B1, SHIFT)
    user.press("m")
    assert len(set(user.sees(A1, A2, B1, B2))) == 1 and len(user.panel.list.listed()) == 2
    user.press("u")
    assert user.sees(A1, B1) == [a, b]
    user.click(A1)
    user.click(A2, SHIFT)
    user.press("x")
    assert user.sees(A1, A2) == [a, 4] and "Split neuron 4" in user.panel.message.text()
    user.click(C1)
    user.press("r")
    assert user.sees(C1) == [0] and c not in user.panel.list.listed()
    user.viewer.layers.remove("neurons")
    points = np.subtract([A1, A2, B1, C1], CORNER)
    assert labels(store)[*points.T].tolist() == [a, 4, b, 0] and not report_is_stale(store)
    bbseg.open_result(store.root.url).undo()  # the lock is free again


def test_the_list_sorts_shows_a_neuron_alone_and_exports_its_mark(user, tmp_path, monkeypatch):
    table, header = user.panel.list, user.panel.list.horizontalHeader()
    for column, name in ((2, "confidence"), (1, "voxels")):
        at = QPoint(header.sectionViewportPosition(column) + 20, 8)
        user.qtbot.mouseClick(header.viewport(), LEFT, PLAIN, at)
        values = user.reader.neurons[name][np.subtract(table.listed(), 1)].tolist()
        assert header.sortIndicatorSection() == column and values == sorted(values)
    (a,) = user.sees(A1)
    user.click_row(table.listed().index(a))
    user.press("a")
    assert user.viewer.dims.ndisplay == 3 and not user.viewer.layers["neurons"].visible
    assert np.unique(user.viewer.layers["close-up, neurons"].data).tolist() == [0, a]
    user.click(A1)
    user.click(A2, SHIFT)
    user.press("x")
    assert np.unique(user.viewer.layers["close-up, neurons"].data).tolist() == [0, a, 4]
    user.press(Qt.Key.Key_Escape)
    assert user.viewer.dims.ndisplay == 2 and user.viewer.layers["neurons"].visible
    user.click(A2)
    user.press("c")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "t.csv"), ""))
    user.panel.buttons["Export"].menu().actions()[0].trigger()
    user.wait(lambda: "Wrote" in user.panel.message.text())
    rows = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert [row["neuron"] for row in rows if row["checked"] == "1"] == ["4"]


def test_a_tree_is_drawn_again_after_an_edit_also_in_a_close_up(user):
    layer = user.viewer.layers["skeletons"]

    def fibres():
        user.wait(lambda: not user.reader.skeletons.missing())
        rows = layer.data[layer.data[:, 0, 2].round() == A1[2] - CORNER[2], 0, 1] + CORNER[1]
        return {point for point in (A1, A2, B1, B2, C1) if (abs(rows - point[1]) < 1).any()}

    assert fibres() == {A1, A2, B1, B2, C1}
    a, b = user.sees(A1, B1)
    user.click_row(user.panel.list.listed().index(a))
    user.press("a")
    assert layer.visible and fibres() == {A1, A2}
    user.reader.choose([a, b])
    user.press("m")
    assert layer.visible and fibres() == {A1, A2, B1, B2}
    user.press(Qt.Key.Key_Escape)
    assert fibres() == {A1, A2, B1, B2, C1} and len(np.unique(layer.edge_color, axis=0)) == 2


def test_each_question_is_shown_and_takes_one_key(user, store):
    user.wait(lambda: len(user.viewer.layers["skeletons"].data))
    user.click_row(0)
    user.click_row(1, SHIFT)
    user.press("m")
    user.wait(lambda: not user.reader.skeletons.missing())
    user.press("n")
    first = user.reader.question
    assert "Both are in" in user.panel.question.text()
    places = np.multiply([first.a, first.b], SIZE_UM)
    between = np.mean(first.place, axis=0) * SIZE_UM
    np.testing.assert_allclose(user.viewer.layers["marks"].data, [*places, between])
    assert np.linalg.norm(places.mean(axis=0) - user.viewer.scene.camera.center) < 10
    user.press("d")
    assert "Split neuron" in user.panel.message.text()
    second = user.reader.question
    user.press("n")
    third = user.reader.question
    user.press("s")
    assert len({first, second, third}) == 3 and len(user.panel.list.listed()) <= 3
    commands = [entry.command.split()[0] for entry in Log.read(store.root).entries]
    assert commands == ["--merge", "--apart", "--same"]


def test_shift_in_the_list_adds_one_neuron_and_no_range(user):
    first, _, last = user.panel.list.listed()
    user.click_row(0)
    user.click_row(2, SHIFT)
    assert user.reader.selected == [first, last]
    user.click_row(0, SHIFT)
    assert user.reader.selected == [last]


def test_an_answer_that_fails_says_why_and_leaves_the_question_open(user, store):
    user.press("n")
    asked = user.reader.question
    with read_only(store.root):
        user.press("d")
    assert "ead-only" in user.panel.message.text() and "Looking" not in user.panel.question.text()
    user.press("n")
    assert user.reader.question == asked


@contextmanager
def read_only(_root):
    """Permissions would not stop the root user."""
    refusal = OSError(errno.EROFS, os.strerror(errno.EROFS))
    with patch.object(Folder, "write_bytes", side_effect=refusal):
        yield


@pytest.mark.parametrize(("hindrance", "why"), [(locked, "Another bbseg"), (read_only, "ead-only")])
def test_a_result_that_cannot_be_edited_is_shown_and_says_why(viewer, qtbot, store, hindrance, why):
    from bbseg.viewer.opening import show

    with hindrance(store.root):
        show(viewer, store)
        user = User(viewer, qtbot)
        user.click(A1)
        user.press("r")
    assert user.panel.refusal.isVisible() and why in user.panel.refusal.text()
    assert all(user.sees(A1)) and not Log.read(store.root).entries


def test_open_layers_are_segmented_and_a_run_on_a_file_is_cancelled(viewer, qtbot, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", stack().swapaxes(0, 1), imagej=True)
    viewer.add_image(stack(), channel_axis=0, scale=SIZE_UM)
    panel = viewer.window.add_plugin_dock_widget("bbseg", "Segment")[1]

    def run(name):
        panel.output.clear()
        qtbot.keyClicks(panel.output, str(tmp_path / name))
        qtbot.mouseClick(panel.start, LEFT)
        qtbot.waitUntil(
            lambda: panel.progress.value() > 0 or not panel.running, timeout=PATIENCE_MS
        )

    qtbot.keyClick(panel.image, Qt.Key.Key_End)
    qtbot.keyClicks(panel.file, str(tmp_path / "in.tif"))
    run("stopped")
    qtbot.mouseClick(panel.cancel, LEFT)
    qtbot.waitUntil(lambda: not panel.running, timeout=PATIENCE_MS)
    with pytest.raises(bbseg.BbsegError, match="unfinished"):
        open_store(tmp_path / "stopped")
    qtbot.keyClick(panel.image, Qt.Key.Key_Home)
    run("out")
    qtbot.waitUntil(lambda: not panel.running, timeout=PATIENCE_MS)
    assert "neurons" in viewer.layers, panel.log.toPlainText()
    result = bbseg.open_result(tmp_path / "out")
    np.testing.assert_array_equal(result.image, stack())
    assert result.voxel_size_um == SIZE_UM and np.asarray(result.neurons)[A1]
    assert not list(tmp_path.glob(".bbseg-*"))
