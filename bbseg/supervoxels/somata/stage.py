"""Finding the somata, in ever coarser copies of the denoised light, and filling them."""

import math
from dataclasses import replace

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Folder, Table
from bbseg.grid import Block, Grid
from bbseg.kernels import half_floats
from bbseg.kernels.columns import stacked
from bbseg.kernels.vectors import lengths
from bbseg.light.calibration.stage import used_channels
from bbseg.light.denoising.stage import threshold_of
from bbseg.light.scale import stage as scale
from bbseg.sizes import soma_radii_um
from bbseg.store.layout import Store
from bbseg.supervoxels.basins.cutting import Basins
from bbseg.supervoxels.foreground import read_foreground, write_basins
from bbseg.supervoxels.somata.bodies import (
    RADII,
    REACH,
    Somata,
    distinct,
    find_somata,
    halved,
    halving,
)
from bbseg.supervoxels.somata.filling import with_somata
from bbseg.supervoxels.stitching.seams import KEY_SHIFT
from bbseg.workers.runner import Runner

# A stack with no more slices, such as of a culture, is searched slice by slice.
FEW_SLICES = 7


def run(runner: Runner, store: Store, settings: Settings) -> None:
    """`store` is the working store. The smallest have been found as the light was denoised."""
    work, level, threshold = store.work("denoise"), 1, threshold_of(store, settings)
    while settings.supervoxels.somata and _can_hold(view := _view(store, level), store):
        make_room(store, level + 1, work)
        blocks = Grid(view.geometry.shape, store.geometry.block)
        marks = work / f"found/{level}"
        runner.map_blocks("somata", _search_copy, blocks, marks, store, level, threshold)
        level += 1
    runner.map_blocks("fill", _fill, runner.call(_gather, store), work / "filled", store, settings)


def make_room(store: Store, level: int, marks: Folder) -> None:
    """For a copy of the light that is halved so many times."""
    view = _view(store, level)
    shape = len(used_channels(store)), *view.geometry.shape
    view.ensure_array(_path(level), shape, "f2", marks)


def somata_near(store: Store, box: Block) -> Somata:
    """Those that reach into `box` of the working `store`, in µm from its first voxel."""
    table, size_um = store.tables.read_table("somata"), np.array(store.geometry.voxel_size_um)
    centre = table["centre_um"] - _origin_um(store) - box.start * size_um
    somata = Somata(centre, table["axes_um"], table["colour"])
    reach = np.abs(somata.axes).sum(axis=2)
    return somata.chosen(((centre > -reach) & (centre < box.shape * size_um + reach)).all(axis=1))


def _is_planar(store: Store) -> bool:
    return store.geometry.shape[0] <= FEW_SLICES


def _origin_um(store: Store) -> np.ndarray:
    """Where the centre of the first working voxel lies in the whole stack."""
    middle = np.add(store.corner, np.subtract(store.bins, 1) / 2) / store.bins
    return np.asarray(store.geometry.origin_um + middle * store.geometry.voxel_size_um)


def _path(level: int) -> str:
    return f"bbseg/work/denoise/light-{level}"


def _can_hold(view: Store, store: Store) -> bool:
    pixel_um, shape = view.geometry.voxel_size_um[2], view.geometry.shape
    most_um = soma_radii_um(scale.width_um(store))[1]
    return RADII[0] * pixel_um <= most_um and min(shape[1:]) >= 2 * RADII[0]


def _view(store: Store, level: int) -> Store:
    """Each of its blocks is written by one task of the level before."""
    if not level:
        return store
    view, block = _view(store, level - 1), store.geometry.block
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


def _search_copy(block: Block, store: Store, level: int, threshold: float) -> Table:
    geometry = _view(store, level).geometry
    sides = np.divide(geometry.voxel_size_um, geometry.voxel_size_um[2])
    box = block.grown([2 * math.ceil(REACH / side / 2) for side in sides], geometry.shape)
    return search(store.read(_path(level), box), box, block, store, level, threshold)


def search(
    light: np.ndarray, box: Block, block: Block, store: Store, level: int, threshold: float
) -> Table:
    """The somata whose centres lie in `block`, given a level's `light` in `box` around it.

    They are in µm from the working store's origin. The block's share of the next copy is written.
    """
    view, thin_um = _view(store, level), scale.width_um(store)
    size_um = np.array(view.geometry.voxel_size_um)
    sides = size_um / size_um[2]
    step = tuple(halving(sides).tolist())
    coarse, own = halved(light, sides), block.coarser(step)
    wanted = own.within(box.coarser(step))
    stored = half_floats.compact(coarse * (8 / threshold), wanted, threshold / 8, 0)
    view.root.writable_array(_path(level + 1))[:, *own.region] = stored
    if RADII[1] * size_um[2] < soma_radii_um(thin_um)[0]:
        return {}
    thin = max(thin_um, store.geometry.voxel_size_um[2]) / size_um[2]
    centre, axes, colour = find_somata(light, coarse, sides, threshold, thin, _is_planar(store))
    voxel = centre / sides + box.start
    found = Somata(view.geometry.origin_um + voxel * size_um, axes * size_um[2], colour)
    # A little beyond the block too, since its neighbour may place the same centre on this side.
    voxel = voxel.clip(0, view.geometry.shape)
    inside = (voxel > np.subtract(block.start, 2)) & (voxel < np.add(block.stop, 1))
    return found.chosen(inside.all(axis=1))._asdict()


def _gather(store: Store) -> list[Block]:
    """Write the table of somata. Returns the blocks that they reach into."""
    folder, channels = store.work("denoise/found"), len(used_channels(store))
    none = Somata(np.empty((0, 3)), np.empty((0, 3, 3)), np.empty((0, channels)))._asdict()
    folders = [folder / level for level in folder.names()]
    somata = Somata(**stacked([none, *filter(None, (t for f in folders for t in f.tables()))]))
    somata = distinct(somata.chosen(somata.radius >= soma_radii_um(scale.width_um(store))[0]))
    centre, grid = somata.centre - store.geometry.origin_um, store.geometry.grid
    table = {"centre_um": centre + _origin_um(store)}
    table |= {"radius_um": somata.radius, "axes_um": somata.axes, "colour": somata.colour}
    store.tables.write_table("somata", table)
    reach = np.abs(somata.axes).sum(axis=2)
    start, stop = (
        np.array([centre - reach, centre + reach]) // store.geometry.voxel_size_um
    ).astype(int)
    return [grid[index] for index in sorted(grid.touched(start, stop + 2))]


def _fill(block: Block, store: Store, settings: Settings) -> None:
    """Store the block's basins anew, with each soma as one."""
    size_um, somata = np.array(store.geometry.voxel_size_um), somata_near(store, block)
    places, keys, colours, contrast = read_foreground(store, block, filled=False)
    voxels = np.column_stack(np.unravel_index(places, block.shape))
    peaks = (store.work("denoise") / "basins").read_table(block.index)["peak"] - block.start
    before = Basins(voxels, colours, keys - (block.index << KEY_SHIFT) - 1, peaks)
    threshold = threshold_of(store, settings)
    least_divided = scale.sizes_in(store, settings).least_divided_voxels
    after, earlier, bodies = with_somata(
        before, block.shape, somata, size_um, threshold, settings.supervoxels, least_divided
    )
    filling = lengths(after.colours) / threshold
    contrast = np.where(earlier >= 0, np.append(contrast, 0)[earlier], filling)
    volumes = somata.volume
    if _is_planar(store):
        volumes = volumes.clip(max=np.pi * somata.radius**2 * store.geometry.shape[0] * size_um[0])
    shares = np.append(size_um.prod() / volumes, 0)[bodies]
    write_basins(store, "denoise/somata", block, after, contrast, shares)
