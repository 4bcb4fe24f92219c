"""Finding the somata, in ever coarser copies of the denoised light."""

import math
from dataclasses import replace

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.grid import Block, Grid, Shape
from bbseg.kernels import half_floats
from bbseg.kernels.columns import stacked
from bbseg.light.denoising.stage import threshold_of
from bbseg.light.scale import stage as scale
from bbseg.sizes import soma_radii_um
from bbseg.store.layout import DENOISED, Store
from bbseg.supervoxels.somata.bodies import (
    RADII,
    REACH,
    Somata,
    distinct,
    find_somata,
    halved,
    halving,
)
from bbseg.workers.runner import Runner


def run(runner: Runner, store: Store, settings: Settings) -> None:
    """`store` is the working store."""
    work, channels = store.work("somata"), store.array(DENOISED).shape[0]
    least_um, most_um = soma_radii_um(scale.width_um(store))
    view, level, threshold = store, 0, threshold_of(store, settings)
    # Even blocks, so that each has its own voxels of the next copy, and writes them as it searches.
    block = tuple(side + side % 2 for side in store.geometry.block)
    while settings.supervoxels.somata and _can_hold(view, most_um):
        coarser = _halved(view, block)
        coarser.ensure_array(_path(level + 1), (channels, *coarser.geometry.shape), "f2", work)
        blocks, marks = Grid(view.geometry.shape, block), work / f"found/{level}"
        runner.map_blocks("somata", _search, blocks, marks, view, level, threshold, least_um)
        view, level = coarser, level + 1
    runner.call(_gather, store, least_um)


def somata_near(store: Store, box: Block) -> Somata:
    """Those that reach into `box` of the working `store`, in µm from its first voxel."""
    table, size_um = store.tables.read_table("somata"), np.array(store.geometry.voxel_size_um)
    centre = table["centre_um"] - _origin_um(store) - box.start * size_um
    somata = Somata(centre, table["axes_um"], table["colour"])
    reach = np.abs(somata.axes).sum(axis=2)
    return somata.chosen(((centre > -reach) & (centre < box.shape * size_um + reach)).all(axis=1))


def _origin_um(store: Store) -> np.ndarray:
    """Where the centre of the first working voxel lies in the whole stack."""
    middle = np.add(store.corner, np.subtract(store.bins, 1) / 2) / store.bins
    return np.asarray(store.geometry.origin_um + middle * store.geometry.voxel_size_um)


def _path(level: int) -> str:
    return f"bbseg/work/somata/light-{level}" if level else DENOISED


def _can_hold(view: Store, most_um: float) -> bool:
    pixel_um, shape = view.geometry.voxel_size_um[2], view.geometry.shape
    return RADII[0] * pixel_um <= most_um and min(shape[1:]) >= 2 * RADII[0]


def _halved(view: Store, block: Shape) -> Store:
    geometry = view.geometry
    step = tuple(halving(np.array(geometry.voxel_size_um)).tolist())
    size_um = np.multiply(geometry.voxel_size_um, step)
    origin_um = np.add(geometry.origin_um, (size_um - geometry.voxel_size_um) / 2)
    geometry = replace(
        geometry,
        shape=Grid(geometry.shape, step).counts,
        voxel_size_um=tuple(size_um.tolist()),
        origin_um=tuple(origin_um.tolist()),
        block=Grid(block, step).counts,
    )
    return replace(view, geometry=geometry)


def _search(block: Block, view: Store, level: int, threshold: float, least_um: float) -> Table:
    """The somata whose centres lie in the block, in µm from the view's own origin."""
    size_um = np.array(view.geometry.voxel_size_um)
    sides = size_um / size_um[2]
    box = block.grown([2 * math.ceil(REACH / side / 2) for side in sides], view.geometry.shape)
    light, step = view.read(_path(level), box), tuple(halving(sides).tolist())
    coarse, own = halved(light, sides), block.coarser(step)
    wanted = own.within(box.coarser(step))
    stored = half_floats.compact(coarse * (8 / threshold), wanted, threshold / 8, 0)
    view.root.writable_array(_path(level + 1))[:, *own.region] = stored
    if RADII[1] * size_um[2] < least_um:
        return {}
    centre, axes, colour = find_somata(light, coarse, sides, threshold)
    voxel = centre / sides + box.start
    found = Somata(view.geometry.origin_um + voxel * size_um, axes * size_um[2], colour)
    # A little beyond the block too, since its neighbour may place the same centre on this side.
    voxel = voxel.clip(0, view.geometry.shape)
    inside = (voxel > np.subtract(block.start, 2)) & (voxel < np.add(block.stop, 1))
    return found.chosen(inside.all(axis=1))._asdict()


def _gather(store: Store, least_um: float) -> None:
    folder, channels = store.work("somata") / "found", store.array(DENOISED).shape[0]
    none = Somata(np.empty((0, 3)), np.empty((0, 3, 3)), np.empty((0, channels)))._asdict()
    tables = [table for level in folder.names() for table in (folder / level).tables()]
    somata = Somata(**stacked([none, *filter(None, tables)]))
    somata = distinct(somata.chosen(somata.radius >= least_um))
    table = {"centre_um": somata.centre - store.geometry.origin_um + _origin_um(store)}
    table |= {"radius_um": somata.radius, "axes_um": somata.axes, "colour": somata.colour}
    store.tables.write_table("somata", table)
