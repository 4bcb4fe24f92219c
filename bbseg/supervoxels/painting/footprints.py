"""Each supervoxel's pixels in the projections, by which any labels are drawn without a voxel."""

import numpy as np

from bbseg.files.folder import Table
from bbseg.grid import Geometry
from bbseg.jit import compiled
from bbseg.kernels.columns import chosen
from bbseg.kernels.groups import count_of
from bbseg.kernels.vectors import greatest
from bbseg.light.projections import VIEWS, pixels_of, steps
from bbseg.store.layout import Store

FOOTPRINT = ("supervoxel", "pixel", "rgb")
# Of a half float. A screen shows no more, and the rest is noise that would not compress. From the
# sides, brightness only decides which neuron is in front.
KEPT_BITS = {"z": 0xFF80, "y": 0xFE00, "x": 0xFE00}


def of_voxels(geometry: Geometry, voxels: np.ndarray, ids: np.ndarray, rgb: np.ndarray) -> Table:
    """For each view V, rows of `supervoxel_V`, flat `pixel_V` and `rgb_V`, in order of id.

    Only the view along z shows colours. In the others, `rgb_V` has only the brightest of the three.
    """
    at = [along // step for along, step in zip(voxels.T, steps(geometry).tolist(), strict=True)]
    order, pixels, found = np.argsort(ids, kind="stable"), pixels_of(geometry), {}
    brightest = greatest(rgb)[:, None]
    for view, (rows, columns) in VIEWS.items():
        pixel = at[rows] * pixels[columns] + at[columns]
        firsts, shown = brightest_at(order, ids, pixel, rgb if view == "z" else brightest)
        found[f"supervoxel_{view}"] = ids[firsts].astype(np.uint32)
        found[f"pixel_{view}"] = pixel[firsts].astype(np.uint32)
        bits = shown.clip(0, 1000).astype("f2").view("u2") & KEPT_BITS[view]
        found[f"rgb_{view}"] = bits.view("f2")
    return found


def among(prints: Table, ids: range) -> Table:
    """The footprints of these supervoxels."""
    found: Table = {}
    for view in VIEWS:
        rows = slice(*np.searchsorted(prints[f"supervoxel_{view}"], [ids.start, ids.stop]))
        found |= chosen({f"{name}_{view}": prints[f"{name}_{view}"] for name in FOOTPRINT}, rows)
    return found


def write_footprints(store: Store, part: int, prints: Table) -> None:
    """Sorted, and with each pixel as a step from the last: that compresses three times as well."""
    table: Table = {}
    for view in VIEWS:
        ids, pixels, rgb = (prints[f"{name}_{view}"] for name in FOOTPRINT)
        order = np.argsort(ids.astype(np.int64) << 32 | pixels)
        table[f"supervoxel_{view}"], table[f"rgb_{view}"] = ids[order], rgb.take(order, axis=0)
        table[f"step_{view}"] = np.diff(pixels[order].astype(np.int32), prepend=np.int32(0))
    store.parts.write("footprints", part, table)


def read_footprints(store: Store, part: int) -> Table:
    table = store.parts.read("footprints", part)
    for view in VIEWS:
        table[f"pixel_{view}"] = table.pop(f"step_{view}").cumsum()
    return table


def brightest_at(
    order: np.ndarray, ids: np.ndarray, pixels: np.ndarray, light: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row for each label and pixel: its first voxel, and the greatest of their (n, k) `light`.

    `order` sorts the voxels by their `ids`.
    """
    voxels, most = np.empty(len(ids), np.int64), np.full_like(light, -np.inf)
    used = _brightest(order, ids, pixels, light, np.full(count_of(pixels), -1, "i4"), voxels, most)
    return voxels[:used], most[:used]


@compiled()
def _brightest(
    order: np.ndarray,
    ids: np.ndarray,
    pixels: np.ndarray,
    light: np.ndarray,
    slots: np.ndarray,
    voxels: np.ndarray,
    most: np.ndarray,
) -> int:
    used = first = 0
    for n, voxel in enumerate(order):
        if n and ids[voxel] != ids[order[n - 1]]:
            first = used
        if slots[pixels[voxel]] < first:
            slots[pixels[voxel]], voxels[used] = used, voxel
            used += 1
        row = slots[pixels[voxel]]
        for k in range(light.shape[1]):
            most[row, k] = max(most[row, k], light[voxel, k])
    return used
