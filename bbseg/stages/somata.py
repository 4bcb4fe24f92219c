"""Finding the somata, in ever coarser copies of the denoised light."""

import math
from dataclasses import replace

import numpy as np

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.grid import Block, Grid
from bbseg.io.folder import Table
from bbseg.io.store import DENOISED, Store
from bbseg.kernels.columns import stacked
from bbseg.sizes import soma_radii_um
from bbseg.stages import scale
from bbseg.stages.denoise import threshold_of
from bbseg.voxels.somata import RADII, REACH, Somata, distinct, find_somata


def run(runner: Runner, store: Store, settings: Settings) -> None:
    """`store` is the working store."""
    work, channels = store.work("somata"), store.array(DENOISED).shape[0]
    least_um, most_um = soma_radii_um(scale.width_um(store))
    finer, level, threshold = store, 0, threshold_of(store, settings)
    while settings.supervoxels.somata:
        view = _halved(finer) if level else store
        pixel_um, shape = view.geometry.voxel_size_um[2], view.geometry.shape
        if RADII[0] * pixel_um > most_um or min(shape[1:]) < 2 * RADII[0]:
            break
        if level:
            view.ensure_array(_path(level), (channels, *shape), np.float16, work)
            blocks = view.geometry.grid
            runner.map_blocks("somata", _shrink, blocks, work / f"made-{level}", finer, view, level)
        if RADII[1] * pixel_um >= least_um:
            marks = work / f"found/{level}"
            runner.map_blocks("somata", _search, view.geometry.grid, marks, view, level, threshold)
        finer, level = view, level + 1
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


def _halved(view: Store) -> Store:
    """Slices are merged once they lie nearly as close as pixels."""
    geometry = view.geometry
    step = (1 + int(geometry.voxel_size_um[0] < 1.5 * geometry.voxel_size_um[2]), 2, 2)
    size_um = np.multiply(geometry.voxel_size_um, step)
    origin_um = np.add(geometry.origin_um, (size_um - geometry.voxel_size_um) / 2)
    geometry = replace(
        geometry,
        shape=Grid(geometry.shape, step).counts,
        voxel_size_um=tuple(size_um.tolist()),
        origin_um=tuple(origin_um.tolist()),
    )
    return replace(view, geometry=geometry)


def _shrink(block: Block, finer: Store, view: Store, level: int) -> None:
    step = np.rint(np.divide(view.geometry.voxel_size_um, finer.geometry.voxel_size_um))
    light = scale.read_binned(finer, _path(level - 1), block, tuple(step.astype(int).tolist()))
    view.root.writable_array(_path(level))[:, *block.region] = light.astype(np.float16)


def _search(block: Block, view: Store, level: int, threshold: float) -> Table:
    """The somata whose centres lie in the block, in µm from the view's own origin."""
    size_um = np.array(view.geometry.voxel_size_um)
    sides = size_um / size_um[2]
    box = block.grown([2 * math.ceil(REACH / side / 2) for side in sides], view.geometry.shape)
    centre, axes, colour = find_somata(view.read(_path(level), box), sides, threshold)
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
    somata = Somata(**stacked([none, *tables]))
    somata = distinct(somata.chosen(somata.radius >= least_um))
    table = {"centre_um": somata.centre - store.geometry.origin_um + _origin_um(store)}
    table |= {"radius_um": somata.radius, "axes_um": somata.axes, "colour": somata.colour}
    store.tables.write_table("somata", table)
