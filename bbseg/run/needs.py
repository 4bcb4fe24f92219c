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
from bbseg.files import disk
from bbseg.files.folder import IMAGE_CODEC, Folder
from bbseg.files.retries import retrying
from bbseg.grid import Geometry, Grid, level_factors
from bbseg.kernels.contacts import steps_within
from bbseg.light.calibration.noise import measure_noise
from bbseg.light.calibration.survey import Cells, survey
from bbseg.light.scale.widths import crests, thin_widths
from bbseg.read.stack import Stack
from bbseg.run import versions
from bbseg.sizes import bins_for
from bbseg.store.layout import Store

HALO = 10
BYTES_PER_VALUE = 30
BYTES_PER_VOXEL = 40
# A voxel is lit from so many deviations of the noise, unless it is the glow of a brighter one.
LIT, GLOW = 3.0, 0.35
# As measured, labels, tables and intermediates take this for each lit voxel, and for each value
# as far as the input does not compress.
DISK_PER_LIT, DISK_PER_VALUE = 70, 0.3
# Lit voxels may be overcounted by the first factor. The whole, with staging, may be the second
# times as large, unless settings are far from usual.
EXCESS, MARGIN = 2, 3
# A stack that would take less if it were lit throughout is not sampled, given room.
LARGE_BYTES = 2**33
# From the first to the second, as many as decode no more than so many values.
SAMPLES, DECODED_VALUES = (6, 128), 2**28
SAMPLED_VOXELS = 2**22
GOLDEN_RATIO = (1 + 5**0.5) / 2

# At worst nothing compresses, and each voxel is a supervoxel and a piece of its own. These are the
# bytes of the rows that all stages then keep of it, and more for each channel; and of each link.
NODE, NODE_PER_CHANNEL, LINK = 1300, 160, 320
# Each turn of clustering adds such rows. There are two, and more with regions or --neurons.
TURNS, TURN_NODE, TURN_NODE_PER_CHANNEL, TURN_LINK = 5, 380, 40, 132
# Files and folders of a run, traced trees included, and of each block. Disks round each up, by
# as much as this on exFAT.
FILES, FILES_PER_BLOCK, FILE_BYTES = 1500, 50, 2**17


def block_bytes(geometry: Geometry) -> int:
    """Peak memory of one task."""
    sides = zip(geometry.block, geometry.shape, strict=True)
    voxels = math.prod(min(side + 2 * HALO, n) for side, n in sides)
    return voxels * (BYTES_PER_VALUE * geometry.channels + BYTES_PER_VOXEL)


def disk_bytes(stack: Stack, store: Store) -> tuple[int, int]:
    """The likely size of the result with its intermediates, and the most that a run ever takes."""
    return _likely(stack, store, *_sampled(stack)), _most(stack, store)


def _image_per_value(stack: Stack, store: Store) -> float:
    levels = filter(store.holds_level, level_factors(store.geometry))
    return stack.dtype.itemsize * sum(1 / math.prod(factors) for factors in levels)


def _likely(stack: Stack, store: Store, packed: float, lit: float) -> int:
    each_value = packed * (_image_per_value(stack, store) + DISK_PER_VALUE)
    return int(math.prod(stack.shape[1:]) * (stack.shape[0] * each_value + DISK_PER_LIT * lit))


def _most(stack: Stack, store: Store) -> int:
    geometry = store.geometry
    links = len(steps_within(3**0.5, np.array(geometry.voxel_size_um))) / 2
    each_voxel = NODE + TURNS * TURN_NODE + links * (LINK + TURNS * TURN_LINK)
    staging = stack.dtype.itemsize * store.copied
    each_value = _image_per_value(stack, store) + staging + NODE_PER_CHANNEL
    each_voxel += geometry.channels * (each_value + TURNS * TURN_NODE_PER_CHANNEL)
    files = FILES + FILES_PER_BLOCK * len(geometry.grid)
    return int(math.prod(geometry.shape) * each_voxel + files * FILE_BYTES)


def free_bytes(root: Folder) -> int | None:
    if not root.local:
        return None
    path = Path(root.url)
    nearest = next(filter(disk.status, (path, *path.parents)))
    usage = retrying(nearest, shutil.disk_usage, nearest)
    return usage.free if usage.total else None  # some network file systems report nothing


def check_disk(store: Store, stack: Stack) -> Iterator[str]:
    """Refuse a result that cannot fit. Says what a large one needs, and warns if it may not fit."""
    root, full = store.root, _likely(stack, store, 1, 1)
    room = math.inf if (free := free_bytes(root)) is None else free
    if room < MARGIN * full:
        # What is there is either used or replaced, but for proofread labels and their image.
        replaced = root / "bbseg/work" if versions.at_risk(root) else root
        room += replaced.size() - (replaced / versions.VERSIONS).size()
    if full < min(room / MARGIN, LARGE_BYTES):
        return
    packed, lit = _sampled(stack)
    likely, most = _likely(stack, store, packed, lit), _most(stack, store)
    need = f"needs about {format_bytes(likely)} with its intermediates"
    if room < _likely(stack, store, packed, lit / EXCESS):
        spare = " An OME-Zarr input needs less with --no-copy." * store.copied
        raise BbsegError(
            f"The result {need}, but {root.url} has room for {format_bytes(int(room))}. Free some "
            f"space, choose another disk with -o, or take a part with --roi.{spare}"
        )
    yield f"Disk: the result {need}."
    if room < MARGIN * likely + FILES * FILE_BYTES:
        yield (
            f"Warning: The result may need up to {format_bytes(most)}, and there is room for "
            f"{format_bytes(int(room))}. If the disk fills, free some space and run the same "
            "command."
        )


def _sampled(stack: Stack) -> tuple[float, float]:
    """The fraction to which the input compresses, and lit working voxels for each of its own."""
    deep, *sides = stack.native_chunk
    slices = DECODED_VALUES // (stack.shape[0] * math.prod(max(side, 64) for side in sides))
    # Noise is measured across slices. A deep chunk is decoded whole, so a sample lies within one.
    depth = 8 if deep > 1 else int(np.clip(slices // SAMPLES[0], 2, 8))
    count = np.clip(slices // max(deep, depth), *SAMPLES)
    side = 2 ** int(math.log(SAMPLED_VOXELS / (count * depth) + 1, 4))
    sides = np.clip(sides, 32, side).tolist() if deep > 1 else [side, side]
    tiles = Grid(stack.shape[1:], (depth, *sides))
    shuffle = getattr(Blosc, IMAGE_CODEC.shuffle.name.upper())
    codec = Blosc(IMAGE_CODEC.cname.value, IMAGE_CODEC.clevel, shuffle)
    # Spread evenly, since a registered stack may be mostly padding.
    picked = np.unique((np.arange(count) * GOLDEN_RATIO % 1 * len(tiles)).astype(int))
    samples = [np.ascontiguousarray(stack.read(tiles[index].region)) for index in picked]
    packed = sum(len(codec.encode(each)) for each in samples) / sum(each.nbytes for each in samples)
    lit = _lit(samples)
    # Wide neurites are binned. Their width shows where there is most light, given room to see it.
    richest = tiles[picked[np.argmax(lit)]].grown((0, 64, 64), tiles.shape)
    widths = thin_widths(crests(stack.read(richest.region)))
    voxels = sum(each[0].size for each in samples)
    return packed, sum(lit) / math.prod(bins_for(widths, tiles.shape)) / voxels


def _lit(samples: list[np.ndarray]) -> list[int]:
    """How many voxels of each (c, z, y, x) sample are foreground, as a run would calibrate them."""
    surveys = (survey(sample)[1] for sample in samples)
    cells = Cells.joined([each.chosen(np.ones(each.level.shape[1:], bool)) for each in surveys])
    noise, counts = measure_noise(cells, samples), []
    for sample in samples:
        smooth = ndimage.uniform_filter(noise.signal(sample), (1, 1, 3, 3))
        light = np.linalg.norm(smooth.clip(0), axis=0)
        least = (GLOW * ndimage.maximum_filter(light, (3, 5, 5))).clip(LIT)
        counts.append(int(np.count_nonzero(light > least)))
    return counts
