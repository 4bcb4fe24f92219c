"""The box that holds a stack's data. Padding around it costs no time and changes no label."""

from dataclasses import replace

import numpy as np

from bbseg.grid import Block, Grid
from bbseg.light.copying.maxima import greatest_along_axes
from bbseg.store.layout import IMAGE, Store

# Data thinner than this is more likely an object on a noiseless background.
THINNEST = 16


def find(store: Store) -> None:
    """From the outlines that were made as the stack was copied."""
    shape = np.array(store.geometry.shape)
    corners = np.concatenate([each["data"] for each in store.work("copy/outlines").tables()])
    start, stop = (corners.min(axis=0), corners.max(axis=0)) if len(corners) else (0 * shape, shape)
    if ((stop - start < THINNEST) & (stop - start < shape)).any():
        start, stop = 0 * shape, shape
    store.tables.write_table("extent", {"start": start, "stop": stop})


def data_corners(image: np.ndarray, along: tuple[np.ndarray, ...]) -> np.ndarray:
    """The (2, 3) start and stop of what is neither 0 nor NaN in a (c, z, y, x) image, or (0, 3).

    `along` are its `greatest_along_axes`, which say it all unless values may be negative.
    """
    if image.dtype.kind != "u":
        along = greatest_along_axes((image != 0) & np.isfinite(image))
    plane, slices = along[0].max(axis=0) > 0, along[1].max(axis=(0, 2)) > 0
    lines = [np.flatnonzero(line) for line in (slices, plane.any(1), plane.any(0))]
    if not len(lines[0]):
        return np.empty((0, 3), int)
    return np.transpose([(line[0], line[-1] + 1) for line in lines])


def data_boxes(near: Block, inner: Store) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) corners of boxes that hold all data in `near`, in the coordinates of `inner`."""
    image = inner.zarr(IMAGE)
    whole = Grid(image.shape[1:], (image.shards or image.shape)[1:])
    near = inner.in_input(near).grown(0, whole.shape)
    outlines = map(
        inner.work("copy/outlines").read_table,
        (b.index for b in whole.covering(near.start, near.stop)),
    )
    corners = np.concatenate([each["data"] for each in outlines]).reshape(-1, 2, 3) - inner.corner
    return corners[:, 0] // inner.bins, -(-corners[:, 1] // inner.bins)


def inside(store: Store) -> Store:
    """The store as if that box were the stack."""
    box = store.table("extent")
    geometry = replace(store.geometry, shape=tuple((box["stop"] - box["start"]).tolist()))
    corner = tuple(box["start"].tolist())
    return replace(store, geometry=geometry, corner=corner, input_shape=store.geometry.shape)


def overlap(block: Block, inner: Store) -> Block | None:
    """The part of a block of the whole stack that lies in the box, in the box's coordinates."""
    moved = block.shifted(tuple(-side for side in inner.corner))
    part = moved.common(Block(0, (0, 0, 0), inner.geometry.shape))
    return part if all(part.shape) else None
