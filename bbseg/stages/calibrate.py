"""Measuring what holds for the whole stack: noise, background and the shifts between channels."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.grid import Block, Geometry, Grid
from bbseg.io.folder import Table
from bbseg.io.store import IMAGE, Store
from bbseg.voxels import background
from bbseg.voxels.alignment import estimate_shifts
from bbseg.voxels.calibration import TILE, Noise, measure_noise, sample_tiles

LEVELS = "bbseg/work/calibrate/levels"
NOISE_TILES = 32
ALIGNMENT_TILES = 24


@dataclass(frozen=True)
class Measured:
    noise: Noise
    shifts: np.ndarray


def run(runner: Runner, store: Store, settings: Settings) -> None:
    work, grid = store.work("calibrate"), _cell_grid(store.geometry)
    noise = runner.call(_measure_noise, store)
    coarse = replace(store, geometry=replace(store.geometry, block=grid.block))
    coarse.ensure_array(LEVELS, (store.geometry.channels, *grid.shape), np.float32, work)
    runner.map_blocks("calibrate", _survey, grid, work / "blocks", store, noise)
    runner.call(_conclude, store, settings, noise)


def measured(store: Store) -> Measured:
    table: dict[str, Any] = store.tables.read_table("calibration")
    shifts = table.pop("shifts")
    return Measured(Noise(**table), shifts)


def signal(store: Store, box: Block, noise: Noise, haze: bool) -> np.ndarray:
    """The float32 light above the background in `box`, in the input's units; 0 where missing."""
    values = noise.mark_missing(store.read(IMAGE, box))
    if haze:
        geometry = store.geometry
        cells = _cells_of(box).grown(
            background.reach(geometry.voxel_size_um), _cell_grid(geometry).shape
        )
        levels = store.read(LEVELS, cells)
        smooth = background.smooth_levels(levels, noise, geometry.voxel_size_um)
    for c, channel in enumerate(values):
        channel -= background.at_voxels(smooth[c], cells, box) if haze else noise.level[c]
        np.copyto(channel, 0, where=np.isnan(channel))
    return values


def _cells_of(box: Block) -> Block:
    start, stop = np.array(box.start) // background.CELL, -(-np.array(box.stop) // background.CELL)
    return Block(box.index, tuple(start.tolist()), tuple(stop.tolist()))


def _cell_grid(geometry: Geometry) -> Grid:
    """The background's cells, in blocks of whole tiles, which are about the stack's blocks."""
    tiles = -(-np.array(geometry.block) // TILE)
    block = tiles * TILE // background.CELL
    return Grid(_cells_of(Block(0, (0, 0, 0), geometry.shape)).stop, tuple(block.tolist()))


def _measure_noise(store: Store) -> Noise:
    shape = store.geometry.shape
    count = max(NOISE_TILES * 4 // max(store.geometry.channels, 4), 8)
    noise = measure_noise(store.tiles(IMAGE, sample_tiles(shape, count)))
    if not noise.sigma.all():  # a mostly empty stack may have hidden its data from so few tiles
        tiles = store.tiles(IMAGE, sample_tiles(shape, 8 * count))
        varied = [tile for tile in tiles if (tile != tile[:, :1, :1, :1]).any()]
        noise = measure_noise(varied[:count]) if varied else noise
    return noise


def _survey(cells: Block, store: Store, noise: Noise) -> Table:
    """Write the cells' background levels, and tell how much light each tile holds above them."""
    shape = store.geometry.shape
    start = np.multiply(cells.start, background.CELL)
    stop = np.minimum(np.multiply(cells.stop, background.CELL), shape)
    box = Block(cells.index, tuple(start.tolist()), tuple(stop.tolist()))
    levels, excess = background.cell_levels(store.read(IMAGE, box), noise)
    store.root.writable_array(LEVELS)[:, *cells.region] = levels
    tiles = Grid(shape, TILE).covering(box.start, box.stop)
    light = [excess[_cells_of(tile).within(cells)].sum(dtype=np.float64) for tile in tiles]
    return _brightest(np.array([tile.index for tile in tiles]), np.array(light))


def _brightest(tiles: np.ndarray, light: np.ndarray) -> Table:
    chosen = np.lexsort((tiles, -light))[:ALIGNMENT_TILES]
    return {"tile": tiles[chosen], "light": light[chosen]}


def _conclude(store: Store, settings: Settings, noise: Noise) -> None:
    geometry, marks = store.geometry, store.work("calibrate") / "blocks"
    surveys = [marks.read_table(cells.index) for cells in _cell_grid(geometry)]
    columns = (np.concatenate([survey[name] for survey in surveys]) for name in ("tile", "light"))
    bright = np.sort(_brightest(*columns)["tile"])
    shifts = np.zeros((geometry.channels, 4))
    if given := settings.correction.shifts_voxels:
        shifts[:, : len(given[0])] = given
    elif settings.correction.align and geometry.channels > 1:
        grid = Grid(geometry.shape, TILE)
        tiles = [grid[index] for index in bright]
        level, gain = (v.astype(np.float32).reshape(-1, 1, 1, 1) for v in (noise.level, noise.gain))
        voxels = (noise.mark_missing(tile) for tile in store.tiles(IMAGE, tiles))
        shifts = estimate_shifts(
            [np.nan_to_num((tile - level) * gain) for tile in voxels],
            [(tile.start[0] + tile.stop[0] - 1) / 2 for tile in tiles],
        )
    for name, sigma in zip(geometry.channel_names, noise.sigma, strict=True):
        if sigma == 0:
            store.warn("calibrate", f"Channel {name} is constant, so it is ignored.")
    store.tables.write_table("calibration", {**asdict(noise), "shifts": shifts})
