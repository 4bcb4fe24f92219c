"""How fit a stack is for segmentation, judged from a sample of tiles."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bbseg.config import Correction
from bbseg.grid import TILE, Block, Grid, Region, Shape
from bbseg.light.calibration.alignment import displacements, estimate_shifts
from bbseg.light.calibration.channels import (
    CONSTANT,
    constant_channels,
    object_counts,
    other_channels,
)
from bbseg.light.calibration.noise import Noise, measure_noise
from bbseg.light.calibration.survey import Cells, quantiles, survey
from bbseg.light.calibration.tiles import box_means, sample_tiles
from bbseg.light.correcting.corrections import Corrections
from bbseg.light.correcting.stage import in_samples
from bbseg.store.tiles import read_tiles

TILES = 24
# Tiles that fall on padding are drawn again, up to so many times in all.
DRAWS = 4
# Registration needs a wider view.
WIDE_SAMPLE, WIDE_SAMPLES = (32, 256, 256), 4
# In deviations of the noise: the mean of a 2×2×2 box is signal above this.
SIGNAL = 2.0
FEWEST_BOXES = 20
# Advice is given beyond these.
LOW_SIGNAL_TO_NOISE = 5.0
MUCH_SATURATION = 0.02
LARGE_SHIFT_VOXELS = 0.5
HIGH_CORRELATION = 0.95
FEW_GREY_LEVELS = 16
COARSE_NOISE = 3.0  # roughness over grain
MUCH_MISSING = 0.01


@dataclass(frozen=True)
class Channel:
    name: str
    background: float
    noise: float  # 0 for a dead channel
    signal_to_noise: float  # of the brightest structures
    saturation: float  # the share of the signal's voxels that are clipped
    shift_voxels: tuple[float, ...]  # (z, y, x) at the first slice, then z's growth; NaN if unknown


@dataclass(frozen=True)
class Quality:
    channels: tuple[Channel, ...]
    correlation: np.ndarray  # between channels, over the signal
    advice: tuple[str, ...]


def assess(
    read: Callable[[Region], np.ndarray],
    shape: Shape,
    dtype: np.dtype,
    names: Sequence[str],
    voxel_size_um: tuple[float, ...],
    block: Shape = TILE,
    chosen: bool = False,
) -> Quality:
    """Measure a stack of `shape` (z, y, x last), of which `read(region)` gives all channels.

    Reading is no dearer for a whole `block` than for several of its tiles. If a run has `chosen`
    the channels, all are taken for neuron labels, and `read` gives them with its corrections.
    """
    blocks, tiles, missing = _sample(read, shape[-3:], block)
    found, advice, shape = Corrections.none(len(names)), list[str](), shape[-3:]
    if not chosen:
        found, advice = _faults(read, shape, names, blocks, tiles)
        tiles = [found.read(lambda b: read(b.region), b, shape) for b in blocks] if found else tiles
    surveys = [survey(tile)[1] for tile in tiles]
    cells = Cells.joined([each.chosen(np.ones(each.peak.shape[1:], bool)) for each in surveys])
    noise = measure_noise(cells, tiles)
    if chosen:
        others = constant_channels(noise)
    else:
        others = other_channels(cells, object_counts(cells), noise, tiles, voxel_size_um)
    labels = np.isin(np.arange(len(names)), list(others), invert=True)
    signals = [noise.signal(tile) for tile in tiles]
    means = box_means(signals)
    shifts = np.where(labels[:, None], np.zeros(4), np.nan)
    if labels.sum() > 1:
        depths = [(b.start[0] + b.stop[0] - 1) / 2 for b in blocks]
        shifts[labels] = estimate_shifts([signal[labels] for signal in signals], depths)
    middles = found.shifts(shape)
    shifts[:, 1:3] += np.column_stack([middles.imag, middles.real])
    channels = tuple(
        Channel(
            name,
            float(noise.level[c]),
            float(noise.sigma[c]),
            _signal_to_noise(means[c]),
            _saturation([signal[c] for signal in signals]),
            tuple(shifts[c].tolist()),
        )
        for c, name in enumerate(names)
    )
    correlation = _correlation(means)
    for c, channel in enumerate(channels):
        if c in others:
            remedy = "" if others[c] == CONSTANT else " unless --channels names it"
            advice.append(
                f"'{channel.name}' {others[c]} in the sampled tiles. bbseg segment leaves such a "
                f"channel out{remedy}."
            )
        else:
            advice += _channel_advice(channel, dtype, shape[-3])
    used = [channel for channel, label in zip(channels, labels, strict=True) if label]
    advice += _colour_advice(used, correlation[labels][:, labels])
    if labels.any():
        advice += _background_advice(cells, noise, labels, missing)
    return Quality(channels, correlation, tuple(advice))


def _sample(
    read: Callable[[Region], np.ndarray], shape: Shape, block: Shape
) -> tuple[list[Block], list[np.ndarray], float]:
    """Tiles with data, where each lies, and the share of the first draw that has none."""
    drawn = sample_tiles(shape, DRAWS * TILES)
    found: list[tuple[Block, np.ndarray]] = []
    for draw in range(min(DRAWS, len(drawn))):
        blocks = drawn[draw::DRAWS] if len(drawn) > TILES else drawn
        tiles = read_tiles(read, blocks, block)
        gaps = [(~np.isfinite(tile) | ~tile.any(axis=0)).mean() for tile in tiles]
        if not draw:
            first, missing = list(zip(blocks, tiles, strict=True)), float(np.mean(gaps))
        found += [(b, tile) for b, tile, gap in zip(blocks, tiles, gaps, strict=True) if gap < 0.5]
        if 4 * len(found) >= 3 * TILES or blocks is drawn:
            break
    blocks, tiles = map(list, zip(*found or first, strict=True))
    return blocks, tiles, missing


def _faults(
    read: Callable[[Region], np.ndarray],
    shape: Shape,
    names: Sequence[str],
    blocks: list[Block],
    tiles: list[np.ndarray],
) -> tuple[Corrections, list[str]]:
    """What a run would correct, as seen around the tiles that vary most, and advice on it."""
    order = np.argsort(
        [
            -np.nan_to_num(tile[:, ::2, ::2, ::2], posinf=0, neginf=0).std(dtype=float)
            for tile in tiles
        ]
    )
    grid = Grid(shape, WIDE_SAMPLE)
    boxes = dict.fromkeys(grid.covering(blocks[k].start, blocks[k].stop)[0] for k in order)
    sampled = list(boxes)[:WIDE_SAMPLES]
    found, jittery = in_samples([read(box.region) for box in sampled], sampled, Correction())
    faults = [*found.described(names, shape), *["The slices jitter"] * jittery]
    return found, [f"{fault}. bbseg segment corrects this." for fault in faults]


def _background_advice(
    cells: Cells, noise: Noise, labels: np.ndarray, missing: float
) -> Iterator[str]:
    roughness, grain = (
        quantiles(column[labels], (0.5,))[0] for column in (cells.roughness, cells.grain)
    )
    if noise.packed:
        yield (
            "Cells or neurites fill the tissue and leave little background, so the dimmest are "
            "missed, and touching ones of like colour come out as one. Label more sparsely."
        )
    elif noise.cut[labels].any():
        yield (
            "The background is masked, clipped or rounded away, so its noise cannot be measured "
            "and dim neurites may be gone. Use the original stack if you have it."
        )
    elif np.median(roughness - COARSE_NOISE * grain) > 0:
        yield (
            "The background is coarser than camera noise, as after smoothing, resampling or lossy "
            "compression, or from autofluorescence. Neurites that are no brighter than its "
            "texture are missed. Use the original stack if you have it."
        )
    if missing > MUCH_MISSING and not noise.cut[labels].any() and (noise.level > noise.sigma).any():
        yield f"{missing:.0%} of the sampled voxels are zero or NaN, and are taken for no data."


def _signal_to_noise(means: np.ndarray) -> float:
    lit = means[means > SIGNAL]
    return float(np.quantile(lit, 0.99)) if len(lit) >= FEWEST_BOXES else 0.0


def _saturation(signals: list[np.ndarray]) -> float:
    """Clipping piles voxels up at the top value, which need not be the type's largest."""
    values = np.concatenate([signal[signal > 2 * SIGNAL] for signal in signals])
    counts = np.unique(values, return_counts=True)[1]
    piled_up = len(counts) > 0 and counts[-1] > max(FEWEST_BOXES, 2 * counts[-4:-1].max(initial=0))
    return float(counts[-1] / len(values)) if piled_up else 0.0


def _correlation(means: np.ndarray) -> np.ndarray:
    lit = means[:, means.max(axis=0) > SIGNAL].astype(float)
    if lit.shape[1] < FEWEST_BOXES:
        return np.eye(len(means))
    lit -= lit.mean(axis=1, keepdims=True)
    lit /= np.maximum(np.linalg.norm(lit, axis=1, keepdims=True), 1e-9)
    return np.where(np.eye(len(means)), 1.0, lit @ lit.T)


def _channel_advice(channel: Channel, dtype: np.dtype, depth: int) -> Iterator[str]:
    name, ratio = f"'{channel.name}'", channel.signal_to_noise
    if ratio == 0:
        yield f"{name} shows nothing above its noise and texture in the sampled tiles."
    elif ratio < LOW_SIGNAL_TO_NOISE:
        yield (
            f"{name} is faint: its brightest structures are {ratio:.1f} times the noise, so thin "
            "neurites will be missed. Expose longer or average more frames."
        )
    elif dtype.kind != "f" and (levels := ratio * channel.noise) < FEW_GREY_LEVELS:
        yield f"{name} spans only {levels:.0f} grey levels. Raise the gain, or export more bits."
    if channel.saturation > MUCH_SATURATION:
        yield (
            f"{name} is saturated in {channel.saturation:.0%} of its signal, which changes the "
            "colour of bright neurites. Lower the gain or the laser power."
        )
    ends = displacements(np.array([channel.shift_voxels]), np.array([0, depth - 1]))
    if ratio and np.isnan(ends).any():
        yield (
            f"The shift of {name} could not be measured, since it shares too little with the other "
            "channels. If they may be out of register, give --shifts."
        )
    elif (largest := np.linalg.norm(ends, axis=-1).max()) > LARGE_SHIFT_VOXELS:
        yield (
            f"{name} is shifted by up to {largest:.1f} voxels from the others. "
            "bbseg segment corrects this unless it is given --no-align."
        )


def _colour_advice(channels: Sequence[Channel], correlation: np.ndarray) -> Iterator[str]:
    if sum(channel.signal_to_noise > 0 for channel in channels) == 1:
        yield (
            "Only one channel has signal, so neurons that touch cannot be told apart by colour. "
            "If the file has more channels, check its axes."
        )
    # Only each channel's closest partner, or a spectral stack would fill the screen.
    for a, b in itertools.combinations(range(len(channels)), 2):
        if HIGH_CORRELATION < correlation[a, b] == correlation[a, a + 1 :].max():
            yield (
                f"'{channels[a].name}' and '{channels[b].name}' are nearly the same picture "
                f"(correlation {correlation[a, b]:.2f}). If that is cross-talk, give the mixing "
                "matrix with --unmix."
            )
