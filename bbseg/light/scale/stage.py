"""Choosing the working grid, and writing the image on it if it is binned or corrected.

From calibration to clustering, stages see the `working` store as if it were the stack.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bbseg.config import Settings
from bbseg.grid import Block, Grid, Shape, default_block
from bbseg.kernels.binning import binned, binned_box
from bbseg.light import extent, projections
from bbseg.light.correcting import stage as correcting
from bbseg.light.scale import stripes
from bbseg.light.scale.widths import crests, thin_widths
from bbseg.sizes import Sizes, bins_for
from bbseg.store.layout import IMAGE, WORKING_IMAGE, Store
from bbseg.workers.runner import Runner

# Widths and stripes are measured in so many of the boxes with the most light.
SAMPLE, SAMPLES = (32, 192, 192), 8


def run(runner: Runner, store: Store, settings: Settings) -> None:
    if not store.work("scale").exists("chosen"):
        boxes = runner.call(_rich_boxes, store)
        correcting.measure(runner, store, settings.correction, boxes, SAMPLES)
        boxes = boxes[:SAMPLES]
        found = runner.gather([runner.submit(_crests, box, store) for box in boxes])
        runner.call(_choose, store, settings, boxes, thin_widths(np.concatenate(found)))
    inner, work = working(store), store.work("scale")
    if inner.image != IMAGE:
        shape = (inner.geometry.channels, *inner.geometry.shape)
        inner.ensure_array(WORKING_IMAGE, shape, np.float32, work)
        runner.map_blocks("scale", _write, inner.geometry.grid, work / "blocks", store)


def working(store: Store) -> Store:
    """The box that holds data, on the working grid."""
    inner = extent.inside(store)
    table, geometry = store.table("scale"), inner.geometry
    bins = tuple(table["bins"].tolist())
    if max(bins) == 1 and not table["stripes"] and not correcting.corrections_of(store):
        return replace(inner, geometry=replace(geometry, block=_even(geometry.block)))
    shape = Grid(geometry.shape, bins).counts
    geometry = replace(
        geometry,
        shape=shape,
        voxel_size_um=tuple(np.multiply(geometry.voxel_size_um, bins).tolist()),
        block=_even(map(min, geometry.block, default_block(shape, geometry.channels))),
    )
    return replace(inner, geometry=geometry, bins=bins, image=WORKING_IMAGE)


def _even(block: Iterable[int]) -> Shape:
    """So that each block has voxels of its own in a copy of half the size."""
    return tuple(side + side % 2 for side in block)


def sizes_in(inner: Store, settings: Settings) -> Sizes:
    """`inner` is the `working` store."""
    size_um = tuple(np.divide(inner.geometry.voxel_size_um, inner.bins).tolist())
    return Sizes.of(settings, inner.bins, size_um)


def width_um(store: Store) -> float:
    """Of the thinner neurites, within a slice; 0 if none were seen."""
    return float(store.tables.read_table("scale")["width_um"][2])


def described(store: Store) -> str:
    """The chosen scale as a sentence."""
    table, size_um = store.table("scale"), working(store).geometry.voxel_size_um
    deep, _, wide = table["width_um"] * store.geometry.correction
    seen = f"Thin neurites are {wide:.2g} µm wide and {deep:.2g} µm deep. " if wide else ""
    grid = "the input's voxels"
    if table["bins"].max() > 1:
        bins, sides = "×".join(map(str, table["bins"])), "×".join(f"{s:.3g}" for s in size_um)
        grid = f"bins of {bins} voxels (z, y, x), each {sides} µm"
    evened = f" Stripes along {'zyx'[table['stripes']]} are evened out." if table["stripes"] else ""
    return f"{seen}The stack is segmented in {grid}.{evened}"


def read_binned(store: Store, box: Block, bins: Shape) -> np.ndarray:
    """`box` of the image as it is when corrected and binned."""
    geometry = store.geometry
    return binned_box(correcting.reader(store), geometry.channels, geometry.grid, box, bins)


def _rich_boxes(store: Store) -> list[Block]:
    """They tile the box that holds data, and the richest comes first."""
    extent.find(store)
    inner = extent.inside(store)
    shape = np.array(inner.geometry.shape)
    sides = -(-shape // np.rint(shape / SAMPLE).clip(1).astype(int))
    boxes = list(Grid(inner.geometry.shape, tuple(sides.tolist())))
    light = projections.light_in(store, [box.shifted(inner.corner) for box in boxes])
    return [boxes[k] for k in np.argsort(-light, kind="stable")]


def _crests(box: Block, store: Store) -> np.ndarray:
    return crests(correcting.reader(extent.inside(store))(box))


def _choose(store: Store, settings: Settings, boxes: list[Block], widths: np.ndarray) -> None:
    inner, axis, model = extent.inside(store), 0, np.empty((0, 2))
    bins = settings.scale.bin_voxels or bins_for(widths, inner.geometry.shape)
    if settings.scale.even_stripes:
        tiles = [binned(correcting.reader(inner)(box), bins) for box in boxes[: SAMPLES // 2]]
        if axis := stripes.striped_axis(tiles):
            model = stripes.shot_model(tiles, axis)
    table = {"bins": bins, "width_um": widths * store.geometry.voxel_size_um, "stripes": axis}
    store.tables.write_table("scale", {n: np.array(v) for n, v in table.items()} | {"shot": model})
    store.work("scale").write_bytes("chosen", b"")


def _write(block: Block, store: Store) -> None:
    inner, table = working(store), store.tables.read_table("scale")
    start, stop = list(block.start), list(block.stop)
    if axis := int(table["stripes"]):
        # The stretches that the block lies in, and one more on each side.
        bounds = stripes.stretches(inner.geometry.shape[axis])
        first, last = np.searchsorted(bounds, [start[axis], stop[axis] - 1], "right")
        bounds = bounds[max(first - 2, 0) : last + 2]
        start[axis], stop[axis] = bounds[[0, -1]].tolist()
    box = Block(block.index, tuple(start), tuple(stop))
    image = read_binned(extent.inside(store), box, inner.bins)
    for z in range(image.shape[1] if axis else 0):
        image[:, z, None] = stripes.evened(
            image[:, z, None], axis, bounds - bounds[0], table["shot"]
        )
    store.root.writable_array(WORKING_IMAGE)[:, *block.region] = image[:, *block.within(box)]
