"""The memory and the disk that a run will take."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dask.utils import format_bytes
from numcodecs import Blosc

from bbseg.errors import BbsegError
from bbseg.grid import Geometry, Grid
from bbseg.io import disk
from bbseg.io.folder import IMAGE_CODEC, Folder
from bbseg.io.ome import level_factors
from bbseg.io.retries import patiently
from bbseg.io.stack import Stack
from bbseg.io.store import Store

HALO = 10
BYTES_PER_VALUE = 30
BYTES_PER_VOXEL = 40
# Tables and intermediates grow with the light, for which the input's compressed fraction stands in.
# They take so many times that fraction of their greatest size, up to the second.
INTERMEDIATES = (4.0, 0.35)
LARGE_BYTES = 2**30
SAMPLES = 64
GOLDEN_RATIO = (1 + 5**0.5) / 2
SAMPLE_SHAPE = (2, 256, 256)


def block_bytes(geometry: Geometry) -> int:
    """Peak memory of one task."""
    sides = zip(geometry.block, geometry.shape, strict=True)
    voxels = math.prod(min(side + 2 * HALO, n) for side, n in sides)
    return voxels * (BYTES_PER_VALUE * geometry.channels + BYTES_PER_VOXEL)


def disk_bytes(stack: Stack, store: Store, raw: float = 1, denoised: float = 1) -> int:
    """Size of the result with its intermediates, if the images compress to these fractions."""
    levels = filter(store.holds_level, level_factors(store.geometry))
    pyramid = sum(1 / math.prod(factors) for factors in levels)
    each_value = stack.dtype.itemsize * pyramid * raw + 2 * denoised
    labels_and_tables = math.prod(store.geometry.shape) * denoised
    return int(math.prod(stack.shape) * each_value + labels_and_tables)


def free_bytes(root: Folder) -> int | None:
    if not root.local:
        return None
    path = Path(root.url)
    nearest = next(filter(disk.status, (path, *path.parents)))
    usage = patiently(nearest, shutil.disk_usage, nearest)
    return usage.free if usage.total else None  # some network file systems report nothing


def check_disk(store: Store, stack: Stack) -> Iterator[str]:
    """Refuse a result that cannot fit. Says what a large one needs, and warns if it may not fit."""
    root, most = store.root, disk_bytes(stack, store)
    room = math.inf if (free := free_bytes(root)) is None else free
    if room < most:
        room += root.size()  # what is there is either kept or replaced
    if most < min(room, LARGE_BYTES):
        return
    raw = _compressed_fraction(stack)
    likely = disk_bytes(stack, store, raw, min(INTERMEDIATES[0] * raw, INTERMEDIATES[1]))
    need = f"needs about {format_bytes(likely)}, and at most {format_bytes(most)}"
    if room < likely:
        spare = " An OME-Zarr input needs less with --no-copy." * store.copied
        raise BbsegError(
            f"The result {need}, but {root.url} has room for {format_bytes(int(room))}. Free some "
            f"space, choose another disk with -o, or take a part with --roi.{spare}"
        )
    yield f"Disk: the result {need}, with its intermediates."
    if room < most:
        yield (
            f"Warning: The result may need up to {format_bytes(most)}, and there is room for "
            f"{format_bytes(int(room))}. If the disk fills, free some space and run the same "
            "command."
        )


def _compressed_fraction(stack: Stack) -> float:
    tiles = Grid(stack.shape[1:], SAMPLE_SHAPE)
    shuffle = getattr(Blosc, IMAGE_CODEC.shuffle.name.upper())
    codec = Blosc(IMAGE_CODEC.cname.value, IMAGE_CODEC.clevel, shuffle)
    # Spread evenly, since a registered stack may be mostly padding.
    picked = np.unique((np.arange(SAMPLES) * GOLDEN_RATIO % 1 * len(tiles)).astype(int))
    samples = (np.ascontiguousarray(stack.read(tiles[index].region)) for index in picked)
    packed, plain = np.sum([(len(codec.encode(each)), each.nbytes) for each in samples], axis=0)
    return float(packed / plain)
