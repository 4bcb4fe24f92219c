"""The report's pictures of the whole field and of each neuron, from the stored footprints."""

import base64
import io
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image

from bbseg.files.folder import Table
from bbseg.kernels.columns import chosen, rows_by_group, stacked
from bbseg.kernels.groups import best_rows
from bbseg.kernels.vectors import greatest
from bbseg.light.projections import VIEWS, steps, to_bytes
from bbseg.store.layout import Store
from bbseg.store.ome import neuron_colours
from bbseg.supervoxels.painting.footprints import brightest_at, read_footprints
from bbseg.workers.runner import Runner

PANEL_PIXELS, LEAST_PANEL_PIXELS = 400, 24
# Noise does not compress without loss. Labels must stay exact.
ENCODINGS: dict[str, dict[str, int]] = {
    "jpeg": {"quality": 92, "subsampling": 0},
    "png": {"compress_type": zlib.Z_RLE},
}


class Panel(NamedTuple):
    url: str
    side_um: float
    corner_um: tuple[float, ...]  # (y, x) from the centre of the first voxel


class Drawn(NamedTuple):
    overviews: dict[str, dict[str, str]]  # by title and view
    panels: dict[int, Panel]


def data_url(pixels: np.ndarray, kind: str = "png") -> str:
    return image_url(Image.fromarray(pixels), kind)


def image_url(image: Image.Image, kind: str) -> str:
    buffer = io.BytesIO()
    image.save(buffer, kind, **ENCODINGS[kind])
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def reduced(runner: Runner, store: Store, shown: np.ndarray) -> tuple[Table, Table]:
    """What `_reduce` gives, for the whole stack."""
    stored = store.tables.read_table("projections")
    fronts = {view: np.zeros(stored[f"raw_{view}"].shape[:2], np.int64) for view in VIEWS}
    alone = []
    for front, own in runner.map("pictures", _reduce, range(len(store.parts)), store, shown):
        for view, (pixels, keys) in front.items():
            fronts[view].flat[pixels] = np.maximum(fronts[view].flat[pixels], keys)
        alone.append(own)
    return fronts, stacked(alone)


def draw(store: Store, fronts: Table, alone: Table) -> Drawn:
    """The whole stack and single neurons, from what was `reduced`."""
    stored = store.tables.read_table("projections")
    overviews = {
        name.capitalize(): {view: data_url(stored[f"{name}_{view}"], "jpeg") for view in VIEWS}
        for name in ("raw", "denoised")
        if f"{name}_z" in stored
    }
    overviews["Neurons"] = {view: data_url(_labelled(keys)) for view, keys in fronts.items()}
    voxel_um = np.array(store.geometry.voxel_size_um[1:])
    pixel_um = steps(store.geometry)[1:] * voxel_um
    return Drawn(overviews, dict(_panels(alone, fronts["z"].shape, pixel_um, voxel_um)))


def _reduce(
    part: int, store: Store, shown: np.ndarray
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], Table]:
    """For each view, the brightest neuron at each pixel; and the light of those `shown` along z.

    A key has the brightness in its high bits and the neuron in its low ones.
    """
    prints, table, fronts = read_footprints(store, part), store.supervoxels(), {}
    for view in VIEWS:
        owners = table.neurons_at(prints[f"supervoxel_{view}"]).astype(np.int64)
        own = {"neuron": owners, "pixel": prints[f"pixel_{view}"], "rgb": prints[f"rgb_{view}"]}
        keys = greatest(own["rgb"].view(np.int16)).clip(0).astype(np.int64) << 32 | owners
        front = best_rows(own["pixel"], keys * (owners > 0))
        front = front[owners[front] > 0]
        fronts[view] = own["pixel"][front], keys[front]
        if view == "z":
            alone = _brightest(chosen(own, np.isin(owners, shown)))
    return fronts, alone


def _brightest(own: Table) -> Table:
    """A row for each neuron and pixel."""
    order, pixels = np.argsort(own["neuron"], kind="stable"), own["pixel"].astype(np.int64)
    firsts, rgb = brightest_at(order, own["neuron"], pixels, own["rgb"].astype(np.float32))
    return {"neuron": own["neuron"][firsts], "pixel": own["pixel"][firsts], "rgb": rgb}


def _labelled(keys: np.ndarray) -> np.ndarray:
    picture = np.zeros((*keys.shape, 3), np.uint8)
    neurons, rows = np.unique(keys[keys > 0] & 0xFFFFFFFF, return_inverse=True)
    picture[keys > 0] = neuron_colours(neurons)[rows]
    return picture


def _panels(
    own: Table, shape: tuple[int, ...], pixel_um: np.ndarray, voxel_um: np.ndarray
) -> Iterator[tuple[int, Panel]]:
    """Each neuron in a square around it, in its own colours."""
    for neuron, rows in rows_by_group(own["neuron"]).items():
        at_um = np.array(np.divmod(own["pixel"][rows], shape[1])).T * pixel_um
        low, high = at_um.min(axis=0), at_um.max(axis=0)
        step_um = max(pixel_um.max(), (high - low).max() / (PANEL_PIXELS - 8))
        side = max(int((high - low).max() / step_um) + 8, LEAST_PANEL_PIXELS)
        pixels = ((at_um - low) / step_um + 1e-6).astype(int)
        margin = (side - 1 - pixels.max(axis=0)) // 2
        y, x = (pixels + margin).T
        lit = _brightest({"neuron": 0 * y, "pixel": y * side + x, "rgb": own["rgb"][rows]})
        # Each has its own exposure, or dim neurons could not be judged.
        exposure = max(np.percentile(greatest(lit["rgb"]), 90), 1e-6)
        picture = np.zeros((side, side, 3), np.uint8)
        picture.reshape(-1, 3)[lit["pixel"]] = to_bytes(lit["rgb"] / exposure)
        corner_um = low - margin * step_um - voxel_um / 2
        yield neuron, Panel(data_url(picture), side * step_um, tuple(corner_um.tolist()))


def label_colours(neurons: np.ndarray) -> list[str]:
    return [f"#{colour.tobytes().hex()}" for colour in neuron_colours(neurons)]
