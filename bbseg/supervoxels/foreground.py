"""Each block's foreground as a table of voxels, so that later stages decode no image.

The voxels near a block's faces are stored once more, for the halos of its neighbours.
"""

from typing import NamedTuple

import numpy as np

from bbseg.grid import Block
from bbseg.kernels.neighbours import places_in
from bbseg.kernels.vectors import within
from bbseg.store.layout import Store
from bbseg.supervoxels.stitching.seams import KEY_SHIFT

WIDEST_HALO = 4


class Foreground(NamedTuple):
    """The foreground of a box. Rows are the voxels of `mask` in C order."""

    mask: np.ndarray
    keys: np.ndarray  # of their basins
    colours: np.ndarray  # (n, c) float32


def write_foreground(
    store: Store, block: Block, voxels: np.ndarray, labels: np.ndarray, colours: np.ndarray
) -> None:
    """Keep (n, 3) `voxels`, counted from the block's corner, and their basins' `labels`."""
    table = {
        "place": np.ravel_multi_index(tuple(voxels.T), block.shape).astype(np.uint32),
        "label": labels.astype(np.uint32),
        "colour": colours.astype(np.float16),
    }
    rim = ~within(voxels, [WIDEST_HALO] * 3, np.subtract(block.shape, WIDEST_HALO))
    work = store.work("supervoxels")
    (work / "voxels").write_table(block.index, table)
    (work / "rims").write_table(block.index, {name: column[rim] for name, column in table.items()})


def read_foreground(store: Store, box: Block) -> Foreground:
    places, keys, colours = [], [], []
    for block in store.geometry.grid.covering(box.start, box.stop):
        depths = np.minimum(np.subtract(box.stop, block.start), np.subtract(block.stop, box.start))
        folder = "voxels" if depths.min() > WIDEST_HALO else "rims"
        table = (store.work("supervoxels") / folder).read_table(block.index)
        place = places_in(
            table["place"], block.shape, np.subtract(block.start, box.start), box.shape
        )
        inside = np.flatnonzero(place >= 0)
        places.append(place[inside])
        keys.append((block.index << KEY_SHIFT) + table["label"][inside].astype(np.int64))
        colours.append(table["colour"].take(inside, axis=0))
    place = np.concatenate(places)
    order, mask = np.argsort(place, kind="stable"), np.zeros(box.shape, bool)
    mask.ravel()[place] = True
    colour = np.concatenate(colours).take(order, axis=0)
    return Foreground(mask, np.concatenate(keys)[order], colour.astype(np.float32))
