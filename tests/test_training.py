"""The command that makes the shipped weights."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from bbseg.graph.neurons import network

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
