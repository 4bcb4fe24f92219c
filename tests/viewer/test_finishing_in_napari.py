"""Finishing one neuron, by mouse and key events."""

import shutil

import forked_cell as cell
import numpy as np
import pytest
from clicking import SHIFT, User
from forked_cell import DIM, FORK, LOWER, MIDDLE, SIZE_UM, SOMA, UPPER, UPPER_FORK, towards
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from bbseg.cli import main
from bbseg.store.edit_log import Log
from bbseg.store.layout import open_store


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return cell.segment(tmp_path_factory.mktemp("run") / "r").location


@pytest.fixture
def user(viewer, qtbot, original, tmp_path):
    from bbseg.viewer.opening import show

    show(viewer, open_store(shutil.copytree(original, tmp_path / "r.ome.zarr")))
    return User(viewer, qtbot)


def drawn(user):
    """The starts of the skeletons' lines, and their colours."""
    user.wait(lambda: not user.reader.skeletons.missing())
    layer = user.viewer.layers["skeletons"]
    return layer.data[:, 0], layer.edge_color[:, :3]


def commands(user):
    return [entry.command.split()[0] for entry in Log.read(user.reader.store.root).entries]


def test_a_cut_is_shown_before_it_is_made(user):
    user.click(towards(FORK, SOMA))
    user.click(towards(FORK, LOWER), SHIFT)
    user.wait(lambda: "would cut off" in user.panel.message.text())
    dots = user.viewer.layers["preview"].data / SIZE_UM
    assert dots[:, 1].min() >= FORK[1] - 1 and dots[:, 1].max() > LOWER[1] - 8
    user.press("x")
    soma, upper, lower = user.sees(SOMA, UPPER_FORK, towards(LOWER, FORK))
    assert soma == upper != lower and not len(user.viewer.layers["preview"].data)
    user.click(SOMA)
    user.click(towards(LOWER, FORK), SHIFT)
    user.wait(lambda: "would join" in user.panel.message.text())


def test_tips_are_walked_and_a_dim_axon_is_traced_from_one(user):
    user.click(SOMA)
    tips = []
    for _ in range(3):
        user.press("w")
        tips.append(user.reader.picks[0].voxel)
    assert np.abs(np.subtract(sorted(map(tuple, tips)), [UPPER, MIDDLE, LOWER])).max() <= 4
    user.press("w")
    assert "No open tips" in user.panel.message.text()
    user.press("w")
    while np.abs(user.reader.picks[0].voxel - LOWER).max() > 4:
        user.press("w")
    for corner in DIM[1:3]:  # in 3-D, on light that has no label and then on another neuron
        user.click(corner, SHIFT)
        user.press("t")
    user.press(Qt.Key.Key_Escape)
    user.viewer.reset_view()
    user.click(DIM[3], SHIFT)
    user.press("t")
    assert commands(user) == ["--trace"] * 3
    assert len(set(user.sees(SOMA, DIM[1], DIM[3]))) == 1
    assert np.linalg.norm(drawn(user)[0] - DIM[3], axis=1).min() < 3
    user.press("u")
    assert user.sees(DIM[3]) == [0]


def test_a_neuron_alone_keeps_the_light_around_it(user):
    user.click(SOMA)
    user.press("a")
    closeup = user.reader.scene.closeup
    green = closeup.rgb[1, *np.subtract((12, 70, 134), closeup.box.start)]
    assert 20 < green < closeup.rgb[0, *np.subtract(SOMA, closeup.box.start)] / 2


def test_root_soma_types_and_an_import_take_a_key_each(user, original, tmp_path, monkeypatch):
    for key, place in (("2", LOWER), ("4", UPPER), ("3", MIDDLE), ("o", UPPER), ("b", SOMA)):
        user.click(towards(place, UPPER_FORK, 1))
        user.press(key)
    assert commands(user) == [*["--type"] * 3, "--root", "--soma"]
    starts, colours = drawn(user)
    assert (starts[(colours == (1, 0, 1)).all(axis=1), 1] >= FORK[1] - 2).sum() > 20
    main(["export", original, "--swc", str(tmp_path)])
    path = tmp_path / f"neuron_{user.sees(SOMA)[0]}.swc"
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    user.press("i")
    assert commands(user)[-1] == "--swc" and not (drawn(user)[1] == (1, 0, 1)).all(axis=1).any()


def test_the_selected_neurons_questions_come_first_and_can_be_left_open(user):
    user.click(towards(FORK, SOMA))
    user.click(towards(FORK, LOWER), SHIFT)
    user.press("x")
    (green,) = user.sees(towards(*cell.GREEN))
    user.click(towards(*cell.GREEN))
    user.press("n")
    assert not user.reader.question or green in user.reader.question.neurons
    user.press(Qt.Key.Key_Escape)
    user.viewer.reset_view()
    (red,) = user.sees(SOMA)
    user.click(SOMA)
    user.press("n")
    asked = user.reader.question
    assert red in asked.neurons
    user.press("k")
    assert commands(user)[-1] == "--unsure" and user.reader.question != asked
