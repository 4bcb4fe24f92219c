"""Each block's foreground as a table of voxels, so that later stages decode no image.

The voxels near a block's faces are stored once more, for the halos of its neighbours. A block
that holds part of a soma has a second such table, from the stage that has filled that.
"""

from typing import NamedTuple

import numpy as np

from bbseg.files.folder import Folder, Table
from bbseg.grid import Block
from bbseg.kernels.columns import chosen, stacked
from bbseg.kernels.half_floats import widen
from bbseg.kernels.neighbours import places_in
from bbseg.kernels.vectors import within
from bbseg.light.calibration.stage import used_channels
from bbseg.store.layout import Store
from bbseg.supervoxels.basins.cutting import Basins
from bbseg.supervoxels.stitching.seams import KEY_SHIFT

WIDEST_HALO = 4
COLUMNS = {"step": "i4", "label": "u4", "colour": "f2", "contrast": "f2"}


class Foreground(NamedTuple):
    """The foreground of a box. Rows are its voxels in C order."""

    places: np.ndarray  # flat, in the box
    keys: np.ndarray  # of their basins
    colours: np.ndarray  # (n, c) float32
    contrast: np.ndarray  # in multiples of the threshold


def write_basins(
    store: Store,
    stage: str,
    block: Block,
    found: Basins | None,
    contrast: np.ndarray | None = None,
    soma: np.ndarray | None = None,
) -> None:
    """`soma` gives for each basin the share of a soma that one of its voxels is."""
    none = np.empty((0, 3), int)
    found = found or Basins(none, np.empty((0, len(used_channels(store)))), none[:, 0], none)
    table = {
        "step": np.ravel_multi_index(tuple(found.voxels.T), block.shape),
        "label": found.labels,
        "colour": found.colours,
        "contrast": found.labels if contrast is None else contrast,
    }
    rim = ~within(found.voxels, [WIDEST_HALO] * 3, np.subtract(block.shape, WIDEST_HALO))
    work, peaks = store.work(stage), (found.peaks + block.start).astype(np.int32)
    (work / "voxels").write_table(block.index, _packed(table))
    (work / "rims").write_table(block.index, _packed(chosen(table, rim)))
    soma = np.zeros(len(peaks)) if soma is None else soma
    (work / "basins").write_table(block.index, {"peak": peaks, "soma": soma.astype(np.float32)})


def read_basins(store: Store, block: int) -> Table:
    """For each of a block's basins, its `peak` in the whole stack and its share of a `soma`."""
    return (_latest(store, block) / "basins").read_table(block)


def read_foreground(store: Store, box: Block, filled: bool = True) -> Foreground:
    """Unless it is to be `filled`, as it was before any soma was."""
    found = []
    for block in store.geometry.grid.covering(box.start, box.stop):
        depths = np.minimum(np.subtract(box.stop, block.start), np.subtract(block.stop, box.start))
        work = _latest(store, block.index) if filled else store.work("denoise")
        folder = work / ("voxels" if depths.min() > WIDEST_HALO else "rims")
        table = folder.read_table(block.index)
        corner = np.subtract(block.start, box.start)
        table["place"] = places_in(table.pop("step").cumsum(), block.shape, corner, box.shape)
        table["label"] = (block.index << KEY_SHIFT) + 1 + table["label"].astype(np.int64)
        found.append(chosen(table, table["place"] >= 0))
    table = stacked(found)
    table = chosen(table, np.argsort(table["place"], kind="stable"))
    colours, contrast = (widen(table[name]) for name in ("colour", "contrast"))
    return Foreground(table["place"], table["label"], colours, contrast)


def _latest(store: Store, block: int) -> Folder:
    filled = store.work("denoise/somata")
    return filled if filled.exists(f"basins/{block}.npz") else store.work("denoise")


def _packed(table: Table) -> Table:
    """Each place is stored as a `step` from the one before."""
    table = table | {"step": np.diff(table["step"], prepend=0)}
    return {name: table[name].astype(kind) for name, kind in COLUMNS.items()}
