"""Measuring the stack: its background and noise, its channels, and the shifts between them."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.grid import TILE, Block, Geometry, Grid, Shape
from bbseg.kernels.binning import binned
from bbseg.light import pyramids
from bbseg.light.calibration import fields
from bbseg.light.calibration.alignment import estimate_shifts
from bbseg.light.calibration.channels import (
    MARKERS,
    constant_channels,
    left_out_warning,
    object_counts,
    other_channels,
    richest_tiles,
)
from bbseg.light.calibration.fields import Background
from bbseg.light.calibration.markers import bleed_of, without_bleed
from bbseg.light.calibration.noise import Noise, cell_noise, contrast_of, measure_noise
from bbseg.light.calibration.shot import shot_slopes
from bbseg.light.calibration.survey import CELL, PATCH, Cells, survey
from bbseg.light.denoising import halos
from bbseg.light.scale import stage as scale
from bbseg.store.layout import IMAGE, Store
from bbseg.workers.runner import Runner

# What the survey writes, for each patch and for each cell.
DARK, MEAN = "dark", "mean"
LEVEL, ROUGHNESS, GRAIN, PEAK = "level", "roughness", "grain", "peak"
SAMPLES = "survey/samples"
NOISE = "bbseg/work/calibrate/noise"
BACKGROUND = "bbseg/work/calibrate/background"
# Both fields look far around each place, so they are worked out for up to so many at once.
FIELD_CELLS, FIELD_PATCHES = (32, 64, 64), (96, 256, 256)
FIELD_CHUNK = (32, 32, 32)
# With their surroundings and in all channels, the patches of one task fit a block's memory.
MOST_FIELD_VALUES = 2**24
# In deviations of the noise: the faintest neurite lifts a 2×2×2 box further, as does white noise.
QUIET = 0.55
SAMPLE_CELLS = 50_000
RICH_TILES = 24


@dataclass(frozen=True)
class Measured:
    """Of the `channels` that are segmented, which are those of the denoised image."""

    channels: np.ndarray
    noise: Noise
    shifts: np.ndarray  # in working voxels
    bleed: np.ndarray  # the share of each of all channels that it sees
    ground: np.ndarray  # the background of all channels


def run(runner: Runner, store: Store, settings: Settings) -> None:
    whole, store = store, scale.working(store)
    work, geometry = store.work("calibrate"), store.geometry
    if _survey_stage(store) == "calibrate":
        make_room_for_survey(store, "calibrate")
        runner.map_blocks("calibrate", _survey, _survey_grid(store), work / "blocks", store)
    concluding = runner.submit(_conclude, store, settings)
    pyramids.build_image(runner, whole)  # for the workers that would wait meanwhile
    runner.gather([concluding])
    for path, function, unit, block in (
        (NOISE, _noise_field, CELL, FIELD_CELLS),
        (BACKGROUND, _level_field, PATCH, patches_at_once(geometry)),
    ):
        grid, name = Grid(_lattice(geometry, unit), block), path.rpartition("/")[2]
        coarse = replace(store, geometry=replace(geometry, block=block))
        shape = (len(used_channels(store)), *grid.shape)
        coarse.ensure_array(path, shape, np.float32, work, FIELD_CHUNK)
        runner.map_blocks(name, function, grid, work / f"fields/{name}", store)


def surveys_blocks(store: Store) -> bool:
    """Whether its own blocks can be surveyed, as they are copied."""
    return all(
        side % tile == 0 or side >= n
        for side, tile, n in zip(store.geometry.block, TILE, store.geometry.shape, strict=True)
    )


def _survey_grid(store: Store) -> Grid:
    """Blocks of whole tiles, and so of whole cells, so that no statistic depends on the blocks."""
    geometry = store.geometry
    return Grid(geometry.shape, tuple((-(-np.array(geometry.block) // TILE) * TILE).tolist()))


def _survey_stage(store: Store) -> str:
    """The first pass has surveyed the input's grid, which mostly is the working grid too."""
    whole = store.image == IMAGE and store.geometry.shape == store.input_shape
    return "copy" if whole and store.work("copy").exists(SAMPLES) else "calibrate"


def surveyed(store: Store, name: str) -> str:
    """The path of one of the survey's arrays for the working `store`."""
    return f"bbseg/work/{_survey_stage(store)}/survey/{name}"


def make_room_for_survey(store: Store, stage: str) -> None:
    geometry = store.geometry
    for name in (DARK, MEAN, LEVEL, ROUGHNESS, GRAIN, PEAK):
        unit = PATCH if name in (DARK, MEAN) else CELL
        block = tuple(np.floor_divide(_survey_grid(store).block, unit).tolist())
        coarse = replace(store, geometry=replace(geometry, block=block))
        shape = (geometry.channels, *_lattice(geometry, unit))
        coarse.ensure_array(
            f"bbseg/work/{stage}/survey/{name}", shape, "f4", store.work(stage) / "survey"
        )


def patches_at_once(geometry: Geometry) -> Shape:
    """For how many one task works out the background."""
    sides, reach = np.array(FIELD_PATCHES), np.array(fields.level_reach(geometry.voxel_size_um))
    while (spare := sides > FIELD_CHUNK).any():
        seen = np.minimum(sides + 2 * reach, _lattice(geometry, PATCH))
        if geometry.channels * seen.prod() <= MOST_FIELD_VALUES:
            break
        axis = np.argmax(spare * sides / reach)
        sides[axis] -= FIELD_CHUNK[axis]
    return tuple(sides.tolist())


def measured(store: Store) -> Measured:
    table: dict[str, Any] = store.tables.read_table("calibration")
    channels, shifts = table.pop("channels"), table.pop("shifts") / (*store.bins, 1)
    others = shifts[channels], table.pop("bleed")[channels], table["level"]
    return Measured(channels, Noise(**table).of_channels(channels), *others)


def used_channels(store: Store) -> np.ndarray:
    """The channels that are segmented, in the order of the denoised image."""
    return store.table("calibration")["channels"]


def noise_at(store: Store, box: Block) -> np.ndarray:
    """The noise field at the patches that cover `box`."""
    cells = box.coarser(CELL).grown(1, _lattice(store.geometry, CELL))
    return fields.at_patches(store.read(NOISE, cells), cells, box.coarser(PATCH))


def background_at(store: Store, box: Block) -> Background:
    """At the patches that cover `box`."""
    patches = box.coarser(PATCH)
    near = patches.grown((0, 1, 1), _lattice(store.geometry, PATCH))
    return fields.background_of(store.read(BACKGROUND, near), near, noise_at(store, box), patches)


def surroundings(store: Store, background: Background, found: Measured) -> np.ndarray:
    """The mean light around the background's patches, in the input's units above it."""
    size_um, patches = store.geometry.voxel_size_um, background.patches
    near = patches.grown(halos.reach(size_um), _lattice(store.geometry, PATCH))
    level = found.noise.level.astype(np.float32)[:, None, None, None]
    means = np.fmax(store.read(surveyed(store, MEAN), near)[found.channels], level)
    return halos.surroundings(means, patches.within(near), background.level, size_um)


def lit_boxes(store: Store, near: Block, found: Measured) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) corners of boxes that hold all in `near` but quiet background and padding."""
    noise, starts, stops = found.noise, [], []
    for path, unit, base in ((PEAK, CELL, 0), (DARK, PATCH, noise.level)):
        place, least = near.coarser(unit), (base + QUIET * noise.sigma)[:, None, None, None]
        lit = (store.read(surveyed(store, path), place)[found.channels] > least).any(axis=0)
        for z in np.flatnonzero(lit.any(axis=(1, 2))):  # a box for each layer
            y, x = (np.flatnonzero(lit[z].any(axis=axis)) for axis in (1, 0))
            starts.append(np.add((z, y[0], x[0]), place.start) * unit)
            stops.append(np.add((z + 1, y[-1] + 1, x[-1] + 1), place.start) * unit)
    return np.reshape(starts, (-1, 3)).astype(int), np.reshape(stops, (-1, 3)).astype(int)


def _lattice(geometry: Geometry, unit: Shape) -> Shape:
    return Grid(geometry.shape, unit).counts


def _survey(box: Block, store: Store) -> None:
    survey_block(store.read(store.image, box), box, store, "calibrate")


def survey_block(image: np.ndarray, box: Block, store: Store, stage: str) -> None:
    """Write the fields' raw values, a sample of the cells, and the richest tiles."""
    dark, cells = survey(image)
    lattice, place = _lattice(store.geometry, CELL), box.coarser(CELL)
    for name, values in {DARK: dark, MEAN: binned(image, PATCH)}.items():
        store.root.writable_array(f"bbseg/work/{stage}/survey/{name}")[
            :, *box.coarser(PATCH).region
        ] = values
    for name in (LEVEL, ROUGHNESS, GRAIN, PEAK):
        store.root.writable_array(f"bbseg/work/{stage}/survey/{name}")[:, *place.region] = getattr(
            cells, name
        )
    numbers = np.ravel_multi_index(np.mgrid[place.region], lattice)
    # Multiples of the golden ratio pick cells evenly, whatever the stack's shape.
    sampled = numbers * 0.6180339887498949 % 1 < SAMPLE_CELLS / math.prod(lattice)
    # Capped, so that one cell body does not outweigh many neurites. Any data beats none.
    richness = contrast_of(cells).clip(0, 8) ** 2 + cells.data
    tiles = Grid(store.geometry.shape, TILE).covering(box.start, box.stop)
    rich = [richness[:, *tile.coarser(CELL).within(place)].sum((1, 2, 3), float) for tile in tiles]
    richest = _richest(np.array([tile.index for tile in tiles]), np.array(rich))
    found = cells.chosen(np.asarray(sampled)).table() | richest | {"objects": object_counts(cells)}
    (store.work(stage) / SAMPLES).write_table(box.index, found)


def _noise_field(cells: Block, store: Store) -> None:
    size_um, found = store.geometry.voxel_size_um, measured(store)
    around = cells.grown(fields.noise_reach(size_um), _lattice(store.geometry, CELL))
    level, roughness, grain = (
        store.read(surveyed(store, path), around)[found.channels]
        for path in (LEVEL, ROUGHNESS, GRAIN)
    )
    rough = cell_noise(roughness, grain, found.noise.packed)
    field = fields.noise_field(rough, level, found.noise, size_um)
    store.root.writable_array(NOISE)[:, *cells.region] = field[:, *cells.within(around)]


def _level_field(patches: Block, store: Store) -> None:
    size_um, found = store.geometry.voxel_size_um, measured(store)
    around = patches.grown(fields.level_reach(size_um), _lattice(store.geometry, PATCH))
    dark, cells = (
        store.read(surveyed(store, DARK), around)[found.channels],
        around.finer(PATCH).coarser(CELL),
    )
    rough = cell_noise(
        *(store.read(surveyed(store, path), cells)[found.channels] for path in (ROUGHNESS, GRAIN))
    )
    field = fields.level_field(dark, fields.at_patches(rough, cells, around), found.noise, size_um)
    store.root.writable_array(BACKGROUND)[:, *patches.region] = field[:, *patches.within(around)]


def _richest(tiles: np.ndarray, richness: np.ndarray) -> Table:
    chosen = richest_tiles(tiles, richness, RICH_TILES)
    return {"tile": tiles[chosen], "richness": richness[chosen]}


def _conclude(store: Store, settings: Settings) -> None:
    geometry, marks = store.geometry, store.work(_survey_stage(store)) / SAMPLES
    surveys = [marks.read_table(box.index) for box in _survey_grid(store)]
    columns = (
        np.concatenate([each.pop(name) for each in surveys]) for name in ("tile", "richness")
    )
    richest = _richest(*columns)
    places = [Grid(geometry.shape, TILE)[index] for index in np.sort(richest["tile"])]
    objects = np.sum([each.pop("objects") for each in surveys], axis=0)
    cells, tiles = (
        Cells.joined([Cells(**each) for each in surveys]),
        store.tiles(store.image, places),
    )
    noise = measure_noise(cells, tiles)

    if settings.input.channels or settings.correction.mixing or settings.preset == "paper":
        others = constant_channels(noise)
    else:
        others = other_channels(cells, objects, noise, tiles, geometry.voxel_size_um)
    for c, why in others.items():
        store.warn("calibrate", left_out_warning(geometry.channel_names[c], why))
    everything = np.arange(geometry.channels)
    channels = np.setdiff1d(everything, list(others))
    if settings.correction.mixing or not len(channels):
        channels = everything
    elif settings.preset != "paper":  # so that no label depends on the order in the file
        channels = channels[np.argsort(-richest["richness"].sum(axis=0)[channels], kind="stable")]

    bleed = np.zeros((geometry.channels, geometry.channels))
    for marker in (c for c, why in others.items() if why in MARKERS):
        light = [noise.signal(tile) * noise.sigma[:, None, None, None] for tile in tiles]
        bleed[channels, marker] = bleed_of(light, marker)[channels]
    for c, marker in np.argwhere(bleed).tolist():
        seen = f"Channel '{geometry.channel_names[c]}' sees {bleed[c, marker]:.0%} of"
        store.warn("calibrate", f"{seen} '{geometry.channel_names[marker]}'. That is corrected.")
    tiles = [np.array(without_bleed(tile, everything, bleed, noise.level)) for tile in tiles]
    signals = [noise.signal(tile)[channels] for tile in tiles]
    noise.shot[channels] = shot_slopes(signals)
    shifts = np.zeros((geometry.channels, 4))
    if given := settings.correction.shifts_voxels:
        shifts[:, : len(given[0])] = given
        shifts[:, 0] += shifts[:, 3] * store.corner[0]
    elif settings.correction.align and len(channels) > 1:
        depths = [(tile.start[0] + tile.stop[0] - 1) / 2 for tile in places]
        shifts[channels] = np.nan_to_num(estimate_shifts(signals, depths)) * (*store.bins, 1)
    store.tables.write_table(
        "calibration", {**asdict(noise), "channels": channels, "shifts": shifts, "bleed": bleed}
    )
