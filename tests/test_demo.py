import io

import numpy as np
import pytest
from PIL import Image

from bbseg import demo
from bbseg.demo import picture
from bbseg.errors import BbsegError
from bbseg.simulation.blockwise import write_simulation
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Simulation
from bbseg.workers.runner import Runner

SMALL = Simulation(neurons=3, shape=(20, 64, 64))


def test_the_demo_finds_its_neurons_and_can_run_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "SETTINGS", SMALL)
    (tmp_path / "notes.txt").write_text("mine")
    first = demo.run_demo(tmp_path, workers=1)
    assert first.f1 > 0.8
    assert demo.run_demo(tmp_path, workers=1) == first
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"notes.txt", demo.STACK, demo.RESULT, demo.PICTURE}


@pytest.mark.parametrize("name", [demo.STACK, demo.RESULT, demo.PICTURE])
def test_files_that_are_not_the_demos_are_kept(tmp_path, name):
    if name == demo.PICTURE:
        Image.new("RGB", (2, 2)).save(tmp_path / name)
    else:
        write_simulation(Runner(), tmp_path / name, SMALL)
    with pytest.raises(BbsegError, match="another folder"):
        demo.run_demo(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_missed_neuron_leaves_its_panel_black():
    made = simulate(SMALL)
    truth = made.truth.labels
    labels = np.where(truth == 1, 0, truth)
    png = picture.compare(made.image, truth, labels, score(labels, made.truth))
    pixels = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))
    left, step = 3 * picture.GAP + 2 * picture.CELL, picture.CELL + picture.GAP

    def brightest(half, column):
        top = half * (len(pixels) // 2) + picture.TITLE
        return pixels[top + 40 : top + 180, left + column * step :][:, 10:180].max()

    assert brightest(1, 0) < 20
    assert min(brightest(0, 0), brightest(0, 1), brightest(1, 1)) > 150
