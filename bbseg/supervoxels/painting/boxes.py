"""Where each label lies: its bounding box, its footprint, and one voxel that stands for it."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import best_rows, sums
from bbseg.kernels.vectors import lengths


def voxel_boxes(ids: np.ndarray, voxels: np.ndarray, light: np.ndarray) -> Columns:
    """From voxels' labels, (n, 3) places and intensities. An `anchor` is bright and central."""
    (names, rows), light = np.unique(ids, return_inverse=True), light.clip(1e-9)
    centres = sums(rows, voxels * light[:, None], len(names))
    apart = voxels - (centres / sums(rows, light, len(names))[:, None]).take(rows, axis=0)
    merit = light / (4 + lengths(apart))
    start, last = _spans(rows, voxels, voxels, len(names))
    found = {"id": names, "start": start, "stop": last + 1, "voxels": np.bincount(rows)}
    return found | {"anchor": voxels[best_rows(rows, merit)]}


def bounding(boxes: Columns) -> Columns:
    """A row for each `id`, in order. The anchor is that of the row with most voxels."""
    names, rows = np.unique(boxes["id"], return_inverse=True)
    start, stop = _spans(rows, boxes["start"], boxes["stop"], len(names))
    voxels = sums(rows, boxes["voxels"], len(names)).astype(np.int64)
    found = {"id": names, "start": start, "stop": stop, "voxels": voxels}
    return found | {"anchor": boxes["anchor"][best_rows(rows, boxes["voxels"])]}


def _spans(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    least, most = np.full((count, 3), 2**62), np.zeros((count, 3), np.int64)
    _widen(rows, starts, stops, least, most)
    return least, most


@compiled()
def _widen(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, least: np.ndarray, most: np.ndarray
) -> None:
    for n, row in enumerate(rows):
        for axis in range(3):
            least[row, axis] = min(least[row, axis], starts[n, axis])
            most[row, axis] = max(most[row, axis], stops[n, axis])
