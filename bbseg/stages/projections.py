"""Maximum projections along each axis, for the report.

Each supervoxel keeps its own footprint, so any assignment to neurons can be drawn later
without reading a voxel.
"""

import colorsys
import hashlib
import json
from collections.abc import Iterable

import numpy as np

from bbseg.execution.runner import Runner
from bbseg.grid import Block, Geometry
from bbseg.io.folder import Table
from bbseg.io.store import DENOISED, IMAGE, SUPERVOXELS, Store
from bbseg.stages import extent
from bbseg.stages.calibrate import used_channels

MOST_PIXELS = 1024
VIEWS = {"z": (1, 2), "y": (0, 2), "x": (1, 0)}  # looking along an axis: (rows, columns)
# Pure blue is too dark to follow on black.
FEW_CHANNELS = {1: [(1, 1, 1)], 2: [(1, 0, 1), (0, 1, 0)], 3: [(1, 0, 0), (0, 1, 0), (0.1, 0.3, 1)]}
IMAGES = {"raw": IMAGE, "denoised": DENOISED}


def project(runner: Runner, store: Store) -> Table:
    """The stored projections, made first if the image or the supervoxels have changed.

    For each view V: the RGB pictures `raw_V` and `denoised_V`, and the footprints as rows of
    `supervoxel_V`, flat `pixel_V` and `rgb_V`.
    """
    table = store.tables.read_table("supervoxels")
    key = _key(store, table)
    if store.tables.exists("projections.npz"):
        stored = store.tables.read_table("projections")
        if str(stored["key"]) == key:
            return stored
    names = [name for name, path in IMAGES.items() if store.root.exists(f"{path}/zarr.json")]
    marks, grid = store.work("projections") / key, store.geometry.grid
    runner.map_blocks("projections", _project_block, grid, marks, store, names, to_rgb(table))
    projections = _gather(store.geometry, names, (marks.read_table(b.index) for b in grid))
    store.tables.write_table("projections", {"key": np.array(key), **projections})
    store.work("projections").remove()
    return projections


def _key(store: Store, table: Table) -> str:
    record = store.record()
    settings = {name: value for name, value in record["settings"].items() if name != "neurons"}
    digest = hashlib.sha256(json.dumps([settings, record["input"]], sort_keys=True).encode())
    for column in ("voxels", "colour", "start", "stop"):
        digest.update(table[column].tobytes())
    return digest.hexdigest()[:16]


def palette(channels: int) -> np.ndarray:
    """The (channels, 3) matrix that turns channels into red, green and blue."""
    if channels <= 3:
        return np.array(FEW_CHANNELS[channels], float)
    hues = np.array([colorsys.hsv_to_rgb(i / channels, 1, 1) for i in range(channels)])
    # Many channels would average to grey, so their departures from grey count for more.
    return (1 + (hues - hues.mean(axis=0)) * 1.5 * np.sqrt(channels)) / channels


def to_rgb(supervoxels: Table) -> np.ndarray:
    """The palette for denoised colours, with gains that make bright neurites about 1."""
    colours, voxels = supervoxels["colour"][1:], supervoxels["voxels"][1:]
    bright = np.ones(colours.shape[1])
    if voxels.any():
        bright = np.percentile(colours, 98, axis=0, weights=voxels, method="inverted_cdf")
    return palette(len(bright)) * _gains(bright)[:, None]


def _gains(bright: np.ndarray) -> np.ndarray:
    """Balance the channels, but do not blow up an empty channel's noise."""
    bright = np.maximum(bright, bright.max() / 5)
    return 1 / np.where(bright > 0, bright, 1)


def _steps(geometry: Geometry) -> np.ndarray:
    """Voxels to a pixel along each axis."""
    return -(-np.array(geometry.shape) // MOST_PIXELS)


def _pixels(geometry: Geometry) -> np.ndarray:
    return -(-np.array(geometry.shape) // _steps(geometry))


def _project_block(block: Block, store: Store, names: list[str], colouring: np.ndarray) -> Table:
    steps, pixels = _steps(store.geometry), _pixels(store.geometry)
    found = {"corner": block.start // steps}
    for name in names:
        image = store.read(IMAGE, block) if name == "raw" else _denoised(store, block)
        for view, plane in _maxima(image).items():
            for dimension, axis in enumerate(VIEWS[view], start=1):
                pixel = np.arange(block.start[axis], block.stop[axis]) // steps[axis]
                firsts = np.unique(pixel, return_index=True)[1]
                plane = np.fmax.reduceat(plane, firsts, axis=dimension)
            found[f"{name}_{view}"] = plane
    ids = store.read(SUPERVOXELS, block).ravel()
    filled = np.flatnonzero(ids)
    # The last image is the denoised one, unless it has been dropped.
    colours = np.nan_to_num(image.reshape(len(image), -1)[:, filled].T.astype(np.float32))
    rgb = np.clip(colours @ colouring.astype(np.float32), 0, 1000)
    at = (np.column_stack(np.unravel_index(filled, block.shape)) + block.start) // steps
    for view, (rows, columns) in VIEWS.items():
        pixel = at[:, rows] * pixels[columns] + at[:, columns]
        keys = ids[filled].astype(np.int64) * MOST_PIXELS**2 + pixel
        order = np.argsort(keys)
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        found[f"supervoxel_{view}"] = ids[filled[order[firsts]]]
        found[f"pixel_{view}"] = pixel[order[firsts]].astype(np.uint32)
        found[f"rgb_{view}"] = np.maximum.reduceat(rgb[order], firsts).astype(np.float16)
    return found


def _denoised(store: Store, block: Block) -> np.ndarray:
    inner, image = (
        extent.inside(store),
        np.zeros((store.geometry.channels, *block.shape), np.float16),
    )
    if part := extent.overlap(block, inner):
        image[used_channels(store), *part.shifted(inner.corner).within(block)] = inner.read(
            DENOISED, part
        )
    return image


def _maxima(image: np.ndarray) -> dict[str, np.ndarray]:
    """Each view of a (c, z, y, x) image as (c, rows, columns), NaN where nothing is known."""
    # Half floats are slow to compare, but their positive values sort as their bits do.
    values = image.view(np.int16) if image.dtype == np.float16 else image
    z, y, x = (np.fmax.reduce(values, axis=axis).view(image.dtype) for axis in (1, 2, 3))
    return {"z": z.astype("f4"), "y": y.astype("f4"), "x": x.swapaxes(1, 2).astype("f4")}


def _gather(geometry: Geometry, names: list[str], blocks: Iterable[Table]) -> Table:
    pixels = _pixels(geometry)
    planes = {
        (name, view): np.full((geometry.channels, *pixels[list(axes)]), np.nan, np.float32)
        for name in names
        for view, axes in VIEWS.items()
    }
    footprints: dict[str, list[np.ndarray]] = {
        f"{column}_{view}": [] for column in ("supervoxel", "pixel", "rgb") for view in VIEWS
    }
    for found in blocks:
        for (name, view), plane in planes.items():
            tile = found[f"{name}_{view}"]
            top, left = found["corner"][list(VIEWS[view])]
            target = plane[:, top : top + tile.shape[1], left : left + tile.shape[2]]
            np.fmax(target, tile, out=target)
        for column, rows in footprints.items():
            rows.append(found[column])
    projections = {column: np.concatenate(rows) for column, rows in footprints.items()}
    for name in names:
        dark, bright = np.transpose([_range(channel) for channel in planes[name, "z"]])
        colouring = palette(geometry.channels) * _gains(bright - dark)[:, None]
        for view in VIEWS:
            lit = np.moveaxis(planes[name, view], 0, -1) - dark
            projections[f"{name}_{view}"] = to_bytes(np.nan_to_num(lit, posinf=0) @ colouring)
    return projections


def _range(plane: np.ndarray) -> tuple[float, float]:
    known = plane[np.isfinite(plane)]
    dark, bright = np.percentile(known, (1, 99.5)) if len(known) else (0, 0)
    return dark, bright


def to_bytes(rgb: np.ndarray) -> np.ndarray:
    """Pixels for the screen: dim ones lifted, bright ones capped without a change of hue."""
    rgb = np.maximum(rgb, 0)
    peak = np.maximum(rgb.max(axis=-1, keepdims=True), 1e-6)
    return (rgb / peak * np.minimum(peak, 1) ** 0.7 * 255).round().astype(np.uint8)
