"""Maximum projections along each axis, for the report. Each stage adds what it has in hand."""

import colorsys
from collections.abc import Iterable

import numpy as np

from bbseg.files.folder import Table
from bbseg.grid import Block, Geometry
from bbseg.kernels.vectors import greatest
from bbseg.store.layout import Store

MOST_PIXELS = 1280
VIEWS = {"z": (1, 2), "y": (0, 2), "x": (1, 0)}  # looking along an axis: (rows, columns)
# Pure blue is too dark to follow on black.
FEW_CHANNELS = {1: [(1, 1, 1)], 2: [(1, 0, 1), (0, 1, 0)], 3: [(1, 0, 0), (0, 1, 0), (0.1, 0.3, 1)]}


def palette(channels: int) -> np.ndarray:
    """The (channels, 3) matrix that turns channels into red, green and blue."""
    if channels <= 3:
        return np.array(FEW_CHANNELS[channels], float)
    hues = np.array([colorsys.hsv_to_rgb(i / channels, 1, 1) for i in range(channels)])
    # Many channels would average to grey, so their departures from grey count for more.
    return (1 + (hues - hues.mean(axis=0)) * 1.5 * np.sqrt(channels)) / channels


def bright_colour(colour: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """What each channel reaches in the bright ones among these supervoxels."""
    if not voxels.any():
        return np.ones(colour.shape[1])
    return np.asarray(np.percentile(colour, 98, axis=0, weights=voxels, method="inverted_cdf"))


def colouring(bright: np.ndarray) -> np.ndarray:
    """The palette, with gains that make `bright` about 1 but do not blow up an empty channel."""
    bright = np.maximum(bright, bright.max() / 5)
    return (palette(len(bright)) / np.where(bright > 0, bright, 1)[:, None]).astype(np.float32)


def steps(geometry: Geometry) -> np.ndarray:
    """Voxels to a pixel along each axis."""
    return -(-np.array(geometry.shape) // MOST_PIXELS)


def pixels_of(geometry: Geometry) -> np.ndarray:
    return -(-np.array(geometry.shape) // steps(geometry))


def maxima(geometry: Geometry, box: Block, along: tuple[np.ndarray, ...]) -> Table:
    """Each view of `box` as (c, rows, columns), and their `corner`, from `greatest_along_axes`."""
    z, y, x = along
    step = steps(geometry)
    found = {"corner": box.start // step}
    for view, plane in {"z": z, "y": y, "x": x.swapaxes(1, 2)}.items():
        plane = plane if plane.dtype.kind == "u" else plane.astype(np.float32)
        for dimension, axis in enumerate(VIEWS[view], start=1):
            if step[axis] > 1:
                pixel = np.arange(box.start[axis], box.stop[axis]) // step[axis]
                plane = np.fmax.reduceat(plane, np.unique(pixel, return_index=True)[1], dimension)
        found[view] = plane
    return found


def gather_raw(store: Store) -> None:
    """Replace the blocks' projections of the input by whole ones, which are of a bounded size."""
    work = store.work("copy")
    if not work.exists("projections.npz"):
        planes = _gathered(store.geometry, (work / "maxima").tables())
        work.write_table("projections", planes, compress=True)
    work.remove("maxima")


def write_pictures(store: Store) -> None:
    """For each view V, the RGB pictures `raw_V` and `denoised_V`."""
    pictures, raw = {}, store.work("copy").read_table("projections")
    denoised = _gathered(store.geometry, store.work("denoise/maxima").tables())
    for name, planes in (("raw", raw), ("denoised", denoised)):
        dark, bright = np.transpose([_range(channel) for channel in planes["z"]])
        for view, plane in planes.items():
            lit = np.nan_to_num(np.moveaxis(plane, 0, -1) - dark, posinf=0, neginf=0)
            pictures[f"{name}_{view}"] = to_bytes(lit @ colouring(bright - dark))
    store.tables.write_table("projections", pictures)


def light_in(store: Store, boxes: list[Block]) -> np.ndarray:
    """For each box of the image, how bright it is in the view that shows it darkest."""
    planes, step = store.work("copy").read_table("projections"), steps(store.geometry)
    corners = np.array([(box.start, box.stop) for box in boxes])
    low, high, means = corners[:, 0] // step, -(-corners[:, 1] // step), []
    for view, (rows, columns) in VIEWS.items():
        dark, bright = np.transpose([_range(channel) for channel in planes[view]])
        lit = (np.moveaxis(planes[view], 0, -1) - dark) / (bright - dark).clip(1e-30)
        # The root keeps one soma from outweighing many neurites.
        lit = np.sqrt(np.nan_to_num(lit).clip(0, 1)).sum(axis=-1, dtype=float)
        total = np.pad(lit.cumsum(0).cumsum(1), [(1, 0), (1, 0)])
        (top, bottom), (left, right) = ((low[:, a], high[:, a]) for a in (rows, columns))
        within = total[bottom, right] - total[top, right] - total[bottom, left] + total[top, left]
        means.append(within / ((bottom - top) * (right - left)) / max(lit.mean(), 1e-9))
    return np.asarray(np.min(means, axis=0))


def _gathered(geometry: Geometry, blocks: Iterable[Table]) -> Table:
    """The `maxima` of blocks as whole planes, NaN where nothing is known."""
    pixels = pixels_of(geometry)
    planes = {
        view: np.full((geometry.channels, *pixels[list(axes)]), np.nan, np.float32)
        for view, axes in VIEWS.items()
    }
    for found in filter(None, blocks):
        channels = found.get("channels", np.s_[:])
        for view, plane in planes.items():
            (top, left), (_, height, width) = found["corner"][list(VIEWS[view])], found[view].shape
            target = plane[:, top : top + height, left : left + width]
            target[channels] = np.fmax(target[channels], found[view])
    return planes


def _range(plane: np.ndarray) -> tuple[float, float]:
    known = plane[np.isfinite(plane)]
    dark, bright = np.percentile(known, (1, 99.5)) if len(known) else (0, 0)
    return dark, bright


def to_bytes(rgb: np.ndarray) -> np.ndarray:
    """Pixels for the screen: dim ones lifted, bright ones capped without a change of hue."""
    rgb = np.maximum(rgb, 0)
    peak = greatest(rgb)[..., None].clip(1e-6)
    return (rgb / peak * np.minimum(peak, 1) ** 0.7 * 255).round().astype(np.uint8)
