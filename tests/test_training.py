"""The command that makes the shipped weights."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import bbseg
from bbseg.fibres import network
from bbseg.fibres.network import Arcs, Network
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Simulation

TRAIN = Path(__file__).parents[1] / "training/train.py"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    path = tmp_path_factory.mktemp("training") / "w.npz"
    flags = ["--scenes", "24", "--shrink", "0.3", "--seed", "2", "--output", path]
    subprocess.run([sys.executable, TRAIN, *flags], check=True)
    return dict(np.load(path))


def test_training_gives_networks_like_the_shipped_ones_and_records_how(made):
    shipped = np.load(Path(network.__file__).with_name("weights.npz"))
    assert {name.partition(".")[0] for name in shipped} == {"link", "join", "quality", "training"}
    for name in set(shipped) - {"training"}:
        assert made[name].shape == shipped[name].shape
        if name.endswith(".names"):
            assert made[name].tolist() == shipped[name].tolist()
        else:
            assert np.isfinite(made[name]).all()
    how, shipped_how = (json.loads(each["training"].item()) for each in (made, shipped))
    assert (how["seed"], how["scenes"]) == (2, 24) and how["rounds"] == shipped_how["rounds"]


@pytest.mark.usefixtures("labels_only")
@pytest.mark.parametrize("shuffled", [False, True])
def test_even_a_short_training_follows_neurons_and_random_weights_do_not(
    made, shuffled, tmp_path, monkeypatch
):
    def trained(name):
        names, limits, *layers = (made[f"{name}.{field}"] for field in Network._fields)
        if shuffled:
            layers = [np.random.default_rng(0).permuted(each) for each in layers]
        return Network(names, limits, *layers)

    monkeypatch.setattr(network, "_trained", trained)
    scene = Simulation(shape=(32, 128, 128), neurons=4, foreground=0.02, seed=11)
    simulated = simulate(scene)
    result = bbseg.segment(
        simulated.image, tmp_path / "out", voxel_size=scene.voxel_size_um, workers=1
    )
    f1 = score(np.asarray(result.neurons), simulated.truth).f1
    assert f1 < 0.5 if shuffled else f1 > 0.7


@pytest.fixture
def fitting(monkeypatch):
    monkeypatch.syspath_prepend(TRAIN.parent)
    return import_module("fitting")


def test_a_network_learns_what_only_its_rivals_tell(fitting):
    # Of the three arcs that leave each origin, the true one is that with the greatest value.
    rng, origins = np.random.default_rng(0), np.array([np.arange(300) // 3, 100 + np.arange(300)])

    def lesson():
        values = rng.normal(size=(100, 3)) + rng.normal(0, 3, (100, 1))
        targets = (values == values.max(axis=1, keepdims=True)).reshape(-1, 1).astype("f4")
        values = np.stack([values.reshape(-1, 1), np.zeros((300, 1))]).astype("f2")
        return fitting.Lesson(("value",), values, origins, targets, np.ones(300, "f4"))

    def accuracy(steps):
        fitted = fitting.fit([lesson() for _ in range(60)], fitting.Member(16, steps, 0), [0])
        unseen = lesson()
        odds = fitted(Arcs({"value": unseen.values.ravel()}, origins.ravel()))
        return np.mean((odds > 0) == unseen.targets)

    assert accuracy(0) < 0.75 and accuracy(800) > 0.9
