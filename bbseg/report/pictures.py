"""The report's pictures, drawn from the stored projections."""

import base64
import io
from collections.abc import Iterator

import numpy as np
from PIL import Image

from bbseg.io.folder import Table
from bbseg.io.ome import neuron_colours
from bbseg.kernels.groups import best_rows
from bbseg.stages.projections import VIEWS, to_bytes

PANEL_PIXELS = 400
# Noise does not compress without loss. Labels must stay exact.
ENCODINGS: dict[str, dict[str, int]] = {
    "jpeg": {"quality": 92, "subsampling": 0},
    "png": {"compress_level": 3},
}


def data_url(pixels: np.ndarray, kind: str = "png") -> str:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, kind, **ENCODINGS[kind])
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def overviews(projections: Table, neuron: np.ndarray) -> dict[str, dict[str, str]]:
    """By title and view, the whole stack. `neuron` has each supervoxel's."""
    pictures = {
        name.capitalize(): {view: data_url(projections[f"{name}_{view}"], "jpeg") for view in VIEWS}
        for name in ("raw", "denoised")
        if f"{name}_z" in projections
    }
    pictures["Neurons"] = {view: data_url(_labelled(projections, neuron, view)) for view in VIEWS}
    return pictures


def _labelled(projections: Table, neuron: np.ndarray, view: str) -> np.ndarray:
    """Each pixel in the label colour of the brightest neuron along its line of sight."""
    owners = neuron[projections[f"supervoxel_{view}"]]
    rows = np.flatnonzero(owners)
    pixels = projections[f"pixel_{view}"][rows]
    brightness = projections[f"rgb_{view}"][rows].astype(np.float32).max(axis=1)
    front = best_rows(pixels, brightness)
    picture = np.zeros_like(projections[f"raw_{view}"])
    picture.reshape(-1, 3)[pixels[front]] = neuron_colours(owners[rows[front]])
    return picture


def panels(projections: Table, neuron: np.ndarray, shown: np.ndarray) -> Iterator[tuple[int, str]]:
    """Each neuron of `shown` alone in the whole field, seen along z in its own colours."""
    height, width = projections["raw_z"].shape[:2]
    scale = min(PANEL_PIXELS / max(height, width), 1)
    shape = max(round(height * scale), 1), max(round(width * scale), 1)
    y, x = np.divmod(projections["pixel_z"].astype(np.int64), width)
    pixels = y * shape[0] // height * shape[1] + x * shape[1] // width
    owners = neuron[projections["supervoxel_z"]]
    order = np.lexsort((pixels, owners))
    bounds = np.searchsorted(owners[order], [shown, shown + 1])
    for number, first, last in zip(shown.tolist(), *bounds, strict=True):
        rows = order[first:last]
        lit, firsts = np.unique(pixels[rows], return_index=True)
        rgb = np.maximum.reduceat(projections["rgb_z"][rows].astype(np.float32), firsts)
        picture = np.zeros((*shape, 3), np.uint8)
        # Each has its own exposure, or dim neurons could not be judged.
        picture.reshape(-1, 3)[lit] = to_bytes(rgb / max(np.percentile(rgb.max(axis=1), 90), 1e-6))
        yield number, data_url(picture)


def label_colours(neurons: np.ndarray) -> list[str]:
    return [f"#{colour.tobytes().hex()}" for colour in neuron_colours(neurons)]
