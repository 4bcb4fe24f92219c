"""Where each label lies: its voxel count, its bounding box, and one voxel that stands for it."""

import numpy as np

from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import best_rows, sums


def voxel_boxes(ids: np.ndarray, voxels: np.ndarray, light: np.ndarray) -> Columns:
    """From voxels' labels, (n, 3) places and intensities. An `anchor` is bright and central."""
    (names, rows), light = np.unique(ids, return_inverse=True), light.clip(1e-9)
    centres = (
        sums(rows, voxels * light[:, None], len(names)) / sums(rows, light, len(names))[:, None]
    )
    merit = light / (4 + np.linalg.norm(voxels - centres[rows], axis=1))
    ones = np.ones(len(ids), np.int64)
    table = {"id": ids, "start": voxels, "stop": voxels + 1, "anchor": voxels, "voxels": ones}
    return bounding(table, merit)


def bounding(boxes: Columns, merit: np.ndarray | None = None) -> Columns:
    """A row for each `id`, in order. The anchor is that of most `merit`, or else most voxels."""
    order = np.argsort(boxes["id"], kind="stable")
    ids, firsts, rows = np.unique(boxes["id"][order], return_index=True, return_inverse=True)
    best = best_rows(rows, (boxes["voxels"] if merit is None else merit)[order])
    return {
        "id": ids,
        "start": np.minimum.reduceat(boxes["start"][order], firsts),
        "stop": np.maximum.reduceat(boxes["stop"][order], firsts),
        "voxels": np.add.reduceat(boxes["voxels"][order], firsts),
        "anchor": boxes["anchor"][order[best]],
    }
