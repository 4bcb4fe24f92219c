"""The memory and the disk that a run will take."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dask.utils import format_bytes
from numcodecs import Blosc
from scipy import ndimage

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
# A voxel is lit if it exceeds its surroundings by so many usual steps between neighbours.
LIT = 4.0
# Labels, tables and intermediates take about this much for each lit voxel, and for each value.
DISK_PER_LIT, DISK_PER_VALUE = 90, 1 / 16
# The lit share of densely labelled tissue, and the factor by which a sample may fall short.
DENSE, MARGIN = 0.15, 3
LARGE_BYTES = 2**30
# From the first to the second, as many as decode no more than so many values.
SAMPLES, DECODED_VALUES = (8, 64), 2**28
GOLDEN_RATIO = (1 + 5**0.5) / 2
SAMPLE_SHAPE = (1, 256, 256)


def block_bytes(geometry: Geometry) -> int:
    """Peak memory of one task."""
    sides = zip(geometry.block, geometry.shape, strict=True)
    voxels = math.prod(min(side + 2 * HALO, n) for side, n in sides)
    return voxels * (BYTES_PER_VALUE * geometry.channels + BYTES_PER_VOXEL)


def disk_bytes(stack: Stack, store: Store) -> tuple[int, int]:
    """The likely size of the result with its intermediates, and a generous one, from a sample."""
    packed, lit = _sampled(stack)
    return _size(stack, store, packed, lit), _size(stack, store, 1, min(MARGIN * lit, 1))


def _size(stack: Stack, store: Store, packed: float, lit: float) -> int:
    levels = filter(store.holds_level, level_factors(store.geometry))
    pyramid = sum(1 / math.prod(factors) for factors in levels)
    each_value = stack.dtype.itemsize * pyramid * packed + DISK_PER_VALUE
    return int(math.prod(stack.shape[1:]) * (stack.shape[0] * each_value + DISK_PER_LIT * lit))


def free_bytes(root: Folder) -> int | None:
    if not root.local:
        return None
    path = Path(root.url)
    nearest = next(filter(disk.status, (path, *path.parents)))
    usage = patiently(nearest, shutil.disk_usage, nearest)
    return usage.free if usage.total else None  # some network file systems report nothing


def check_disk(store: Store, stack: Stack) -> Iterator[str]:
    """Refuse a result that cannot fit. Says what a large one needs, and warns if it may not fit."""
    root, dense = store.root, _size(stack, store, 1, DENSE)
    room = math.inf if (free := free_bytes(root)) is None else free
    if room < MARGIN * dense:
        room += root.size()  # what is there is either kept or replaced
    if dense < min(room / MARGIN, LARGE_BYTES):
        return
    likely, most = disk_bytes(stack, store)
    need = f"needs about {format_bytes(likely)} with its intermediates"
    if room < likely:
        spare = " An OME-Zarr input needs less with --no-copy." * store.copied
        raise BbsegError(
            f"The result {need}, but {root.url} has room for {format_bytes(int(room))}. Free some "
            f"space, choose another disk with -o, or take a part with --roi.{spare}"
        )
    yield f"Disk: the result {need}."
    if room < most:
        yield (
            f"Warning: The result may need up to {format_bytes(most)}, and there is room for "
            f"{format_bytes(int(room))}. If the disk fills, free some space and run the same "
            "command."
        )


def _sampled(stack: Stack) -> tuple[float, float]:
    """The fraction to which the input compresses, and the share of its voxels that are lit."""
    # A deep chunk is decoded whole, so a sample lies within one.
    deep, *sides = stack.native_chunk
    shape = SAMPLE_SHAPE if deep == 1 else (8, *np.clip(sides, 32, SAMPLE_SHAPE[1:]).tolist())
    tiles, decoded = Grid(stack.shape[1:], shape), stack.shape[0] * math.prod(stack.native_chunk)
    count = np.clip(DECODED_VALUES // decoded, *SAMPLES)
    shuffle = getattr(Blosc, IMAGE_CODEC.shuffle.name.upper())
    codec = Blosc(IMAGE_CODEC.cname.value, IMAGE_CODEC.clevel, shuffle)
    # Spread evenly, since a registered stack may be mostly padding.
    picked = np.unique((np.arange(count) * GOLDEN_RATIO % 1 * len(tiles)).astype(int))
    samples = (np.ascontiguousarray(stack.read(tiles[index].region)) for index in picked)
    rows = [(len(codec.encode(each)), each.nbytes, _lit(each), each[0].size) for each in samples]
    packed, plain, lit, voxels = np.sum(rows, axis=0)
    return float(packed / plain), float(lit / voxels)


def _lit(sample: np.ndarray) -> int:
    """How many voxels of a (c, z, y, x) sample stand clear of their surroundings."""
    power = np.zeros(sample.shape[1:], np.float32)
    for channel in np.nan_to_num(sample.astype(np.float32), posinf=0, neginf=0):
        steps = np.abs(np.diff(channel))[(channel[..., 1:] != 0) | (channel[..., :-1] != 0)]
        if steps.any():
            near, around = (ndimage.uniform_filter(channel, (1, n, n)) for n in (3, 15))
            power += ((near - around).clip(0) / (np.median(steps) or steps.mean())) ** 2
    return int(np.count_nonzero(power > LIT**2))
