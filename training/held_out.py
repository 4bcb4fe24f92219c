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

# Each scene is also segmented in blocks of this shape, and in parts of so many basins.
BLOCK, PART_BASINS = (64, 96, 96), 2000


def f1_on(networks: dict[str, network.Network], shrink: float, seed: int) -> list[float]:
    """Of a whole run in one part and of one in many, or NaN if the scene has no neuron."""
    if not (made := scene(seed, shrink)).neurons:
        return [np.nan] * 2
    options, found = {"voxel_size": made.settings.voxel_size_um, "workers": 1}, []
    for block, basins in ((None, merge.PART_BASINS), (BLOCK, PART_BASINS)):
        with (
            patch.object(merge, "PART_BASINS", basins),
            patch.object(network, "_trained", networks.get),
            redirect_stderr(io.StringIO()),
            tempfile.TemporaryDirectory() as folder,
        ):
            result = bbseg.segment(made.image, f"{folder}/out", block=block, **options)
            found.append(score(np.asarray(result.neurons), made.truth).f1)
    return found


def print_scores(seeds: range, scores: Iterable[list[float]]) -> None:
    f1, kinds = np.array(list(scores)), np.array([kind_of(seed).__name__ for seed in seeds])
    groups = {kind: kinds == kind for kind in np.unique(kinds).tolist()} | {"all": True}
    print("Mean F1 on scenes that were not trained on, in one part and in many:")
    for name, marked in groups.items():
        if len(some := f1[marked & np.isfinite(f1[:, 0])]):
            print(f"  {name:16}{some[:, 0].mean():.3f} {some[:, 1].mean():.3f} on {len(some)}")
