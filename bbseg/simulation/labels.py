"""Opening the labels that are to be scored, without reading them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bbseg.errors import BbsegError
from bbseg.files.folder import Folder
from bbseg.grid import Region, Shape
from bbseg.proofreading.opening import Snapshot, SnapshotArray, open_whole
from bbseg.read.stack import Stack, open_stack
from bbseg.store.header import read_record
from bbseg.store.layout import NEURONS


@dataclass(frozen=True)
class LabelImage:
    stack: Stack

    @property
    def shape(self) -> Shape:
        return self.stack.shape[1:]

    def __getitem__(self, region: Region) -> np.ndarray:
        values = self.stack.read(region)[0]
        with np.errstate(invalid="ignore"):
            # ImageJ has no 32-bit integers, and saves large labels as floats.
            labels = values.astype(np.int64) if values.dtype.kind == "f" else values
        if labels.min() < 0 or not np.array_equal(labels, values):
            raise BbsegError(
                f"{self.stack.name} has negative or fractional values. "
                "Labels are whole numbers, with 0 for the background."
            )
        return labels


def open_labels(location: str | Path) -> Any:
    """The neurons of a result, or an image with one channel, as a lazy (z, y, x) array."""
    root = Folder.at(location)
    if root.reachable() and read_record(root) is not None:
        return SnapshotArray(Snapshot.of(open_whole(location)), NEURONS)
    stack = open_stack(location)
    if stack.shape[0] != 1:
        raise BbsegError(
            f"{location} has {stack.shape[0]} channels, so it is not a label image. "
            "Give a result of `bbseg segment` or a label TIFF first, and the simulation second."
        )
    return LabelImage(stack)
