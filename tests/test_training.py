"""The command that makes the shipped weights."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from graphs import rods
from scipy import sparse

from bbseg.neurons import network

TRAIN = Path(__file__).parents[1] / "training/train.py"


def test_training_gives_networks_like_the_shipped_ones_and_records_how(tmp_path):
    flags = ["--scenes", "5", "--shrink", "0.3", "--seed", "2", "--output", tmp_path / "w.npz"]
    subprocess.run([sys.executable, TRAIN, *flags], check=True)
    made, shipped = (
        np.load(tmp_path / "w.npz"),
        np.load(Path(network.__file__).with_name("weights.npz")),
    )
    assert {name.partition(".")[0] for name in shipped} == {"link", "join", "quality", "training"}
    for name in set(shipped) - {"training"}:
        assert made[name].shape == shipped[name].shape
        if name.endswith(".names"):
            assert made[name].tolist() == shipped[name].tolist()
        else:
            assert np.isfinite(made[name]).all()
    how, shipped_how = (json.loads(each["training"].item()) for each in (made, shipped))
    assert (how["seed"], how["scenes"]) == (2, 5) and how["rounds"] == shipped_how["rounds"]


@pytest.mark.parametrize(("other", "tangles"), [((30, 15, 5), 1), ((30, 18, 5), 2)])
def test_entwined_neurons_count_as_one_only_if_their_stretches_are_alike(
    monkeypatch, other, tangles
):
    monkeypatch.syspath_prepend(TRAIN.parent)
    neuron, step = np.divmod(np.arange(400), 200)
    # Single supervoxels stray further than the two neurons differ.
    noise = np.random.default_rng(0).lognormal(0, 0.15, (400, 3))
    colours = np.array([(30, 15, 5), other])[neuron] * noise
    pairs = [(k, k + 200) for k in range(200)]
    graph = rods(colours, np.outer(step, [0, 0, 0.5]), length=5, pairs=pairs)
    owned = sparse.csr_array(np.eye(2)[neuron] * graph.voxels[:, None])
    example = import_module("examples").Example(graph, None, False, owned, owned / owned.sum(0))
    assert len(set(import_module("variations").tangles(example))) == tangles
