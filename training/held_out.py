"""Scores of trained networks on scenes that they have not seen."""

import io
import tempfile
from collections.abc import Iterable
from contextlib import redirect_stderr
from unittest.mock import patch

import numpy as np
from scenes import kind_of, scene

import bbseg
from bbseg.fibres import network
from bbseg.simulation.scoring import score
from bbseg.supervoxels.merging import stage as merge

# Every second scene is segmented in blocks of this shape, and in parts of so many basins.
BLOCK, PART_BASINS = (64, 96, 96), 2000


def f1_on(networks: dict[str, network.Network], shrink: float, seed: int) -> float:
    """Of a whole run, or NaN if the scene has no neuron."""
    if not (made := scene(seed, shrink)).neurons:
        return np.nan
    options = {"voxel_size": made.settings.voxel_size_um, "block": BLOCK if seed % 2 else None}
    with (
        patch.object(merge, "PART_BASINS", PART_BASINS if seed % 2 else merge.PART_BASINS),
        patch.object(network, "_trained", networks.get),
        redirect_stderr(io.StringIO()),
        tempfile.TemporaryDirectory() as folder,
    ):
        result = bbseg.segment(made.image, f"{folder}/out", workers=1, **options)
        return score(np.asarray(result.neurons), made.truth).f1


def print_scores(seeds: range, scores: Iterable[float]) -> None:
    f1, divided = np.array(list(scores)), np.array(seeds) % 2 == 1
    kinds = np.array([kind_of(seed).__name__ for seed in seeds])
    groups = {kind: kinds == kind for kind in np.unique(kinds).tolist()}
    print("Mean F1 on scenes that were not trained on:")
    for name, marked in (groups | {"in one part": ~divided, "in many parts": divided}).items():
        if len(some := f1[marked & np.isfinite(f1)]):
            print(f"  {name:16}{some.mean():.3f} on {len(some)}")
