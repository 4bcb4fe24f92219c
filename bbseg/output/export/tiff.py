"""ImageJ TIFF files, filled block by block so that no stack has to fit in memory."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile

from bbseg.errors import BbsegError
from bbseg.grid import Block
from bbseg.read.in_place import with_input
from bbseg.store.layout import IMAGE, Store
from bbseg.store.masks import blocks_of, voxels_of

EXACT_IN_FLOAT32 = 2**24


def write_labels(
    path: Path, store: Store, neurons: np.ndarray, box: Block, origin_um: np.ndarray
) -> None:
    """The labels of `neurons` within `box`. ImageJ has no 32-bit integers, so those are floats."""
    highest = neurons.max(initial=0)
    if highest > EXACT_IN_FLOAT32:
        raise BbsegError(f"An ImageJ TIFF cannot hold the id {highest}. Use the OME-Zarr labels.")
    dtype = np.dtype(np.uint16 if highest < 2**16 else np.float32)

    def labels(block: Block) -> tuple[np.ndarray, np.ndarray]:
        points, owners = voxels_of(store, neurons, block, shared=False)
        return points, owners[:, None]

    _write(path, store, neurons, box, origin_um, 1, dtype, labels)


def write_masked(
    path: Path, store: Store, neurons: np.ndarray, box: Block, origin_um: np.ndarray
) -> None:
    """The raw image within `box`, with zero wherever none of `neurons` is."""
    image = with_input(store).zarr(IMAGE)
    dtype = np.dtype(image.dtype if image.dtype in (np.uint8, np.uint16) else np.float32)

    def colours(block: Block) -> tuple[np.ndarray, np.ndarray]:
        points, _ = voxels_of(store, neurons, block)
        return points, np.nan_to_num(np.asarray(image[:, *block.region])[:, *points.T].T)

    _write(path, store, neurons, box, origin_um, store.geometry.channels, dtype, colours)


def _write(
    path: Path,
    store: Store,
    neurons: np.ndarray,
    box: Block,
    origin_um: np.ndarray,
    channels: int,
    dtype: np.dtype,
    values: Callable[[Block], tuple[np.ndarray, np.ndarray]],
) -> None:
    geometry, shape = store.geometry, (box.shape[0], channels, *box.shape[1:])
    # A mapped file that outgrows its disk would crash the process.
    needed, free = math.prod(shape) * dtype.itemsize, shutil.disk_usage(path.parent).free
    if needed > free:
        raise BbsegError(
            f"The TIFF needs {needed / 1e9:.1f} GB, but its disk has {free / 1e9:.1f} GB free. "
            "Write it elsewhere, or cut it down with --neurons and --crop."
        )
    z_um, y_um, x_um = geometry.voxel_size_um
    corner = (origin_um / geometry.voxel_size_um).round(6)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": z_um}
    metadata |= {
        f"{axis}origin": -at for axis, at in zip("zyx", corner.tolist(), strict=True) if at
    }
    if channels > 1:
        metadata["mode"] = "composite"
    stack = tifffile.memmap(
        path,
        shape=shape,
        dtype=dtype,
        imagej=True,
        truncate=needed > 2**32 - 2**25,  # ImageJ's own layout for files beyond 4 GB
        resolution=(1 / x_um, 1 / y_um),
        metadata=metadata,
    )
    # A voxel that a neuron only shares may lie outside its supervoxels' boxes.
    for block in (box.common(geometry.grid[part.index]) for part in blocks_of(store, neurons)):
        points, found = values(block)
        z, y, x = (points + block.start - box.start).T
        stack[z, :, y, x] = found
    stack.flush()
