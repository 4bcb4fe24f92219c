"""Dividing a grid of blocks into boxes that each hold a bearable number of basins."""

from collections.abc import Iterator

import numpy as np


def divided(counts: np.ndarray, sides: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """The (2, 3) corners of boxes that tile the grid of `counts`, whose blocks have these `sides`.

    Only a box with one filled block holds over `most`, and none is empty unless all are.
    """
    filled, total = np.argwhere(counts), counts.sum()
    if total <= most or len(filled) < 2:
        yield np.array([(0, 0, 0), counts.shape])
        return
    axis, boxes = (np.ptp(filled, axis=0) * sides).argmax(), -(-total // most)
    before = np.moveaxis(counts, axis, 0).sum(axis=(1, 2)).cumsum()
    misfit = np.where(
        (before > 0) & (before < total), before - total * (boxes // 2) / boxes, np.inf
    )
    at = 1 + np.abs(misfit).argmin()
    first, second = np.split(counts, [at], axis)
    yield from divided(first, sides, most)
    yield from (box + at * np.eye(3, dtype=int)[axis] for box in divided(second, sides, most))
