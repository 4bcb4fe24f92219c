"""A huge stack's stitched blocks, made by repeating those of a real result."""

import numpy as np

from bbseg.files.folder import Folder
from bbseg.graph.tables import AXIS_PAIRS
from bbseg.grid import Geometry, Grid
from bbseg.kernels.contacts import relative_sides
from bbseg.light.scale import stage as scale
from bbseg.store.layout import Store
from bbseg.supervoxels.parts import by_block, part_boxes
from bbseg.supervoxels.stitching.seams import KEY_SHIFT


def tiled(runner, result, repeats, folder):
    """A store that is ready for the merge stage, with `result` so many times along z, y and x."""
    tile = scale.working(result)
    size = np.multiply(tile.geometry.grid.counts, tile.geometry.block)
    shape, old = tuple((size * repeats).tolist()), tile.geometry
    geometry = Geometry(shape, old.voxel_size_um, (0, 0, 0), old.channel_names, old.block)
    store = Store(Folder.at(folder), geometry)
    store.tables.write_table("calibration", result.tables.read_table("calibration"))
    list(runner.map("tile", _copy_tile, Grid(shape, tuple(size.tolist())), tile, store))
    return store


def _copy_tile(box, tile, store):
    numbers = np.array([block.index for block in store.geometry.grid.covering(box.start, box.stop)])
    shift, (i, j) = box.start * relative_sides(np.array(store.geometry.voxel_size_um)), AXIS_PAIRS
    for old, new in enumerate(numbers.tolist()):
        nodes = tile.work("stitch/blocks").read_table(old)
        place, voxels = nodes["place"], nodes["voxels"][:, None]
        moved = place[:, i] * shift[j] + place[:, j] * shift[i] + voxels * shift[i] * shift[j]
        nodes["place_square"] = nodes["place_square"] + moved
        nodes["light_depth"] = nodes["light_depth"] + nodes["light"] * shift[0]
        nodes["place"] = place + voxels * shift
        nodes["peak"] = nodes["peak"] + box.start
        blocks, labels = np.divmod(nodes["loose"][:, 1:3], 2**KEY_SHIFT)
        nodes["loose"][:, 1:3] = (numbers[blocks] << KEY_SHIFT) + labels
        store.work("stitch/blocks").write_table(new, nodes)


def basin_neurons(store, box):
    """The neuron of each basin in `box`, block by block."""
    blocks, found = [b.index for b in store.geometry.grid.covering(box.start, box.stop)], {}
    for part in part_boxes(store):
        if all(part.common(box).shape):
            neuron = store.parts.read("clusters", part.index)["neuron"]
            found |= dict(by_block(store, part.index, {"supervoxel": neuron}))
    return np.concatenate([found[block]["supervoxel"] for block in blocks])
