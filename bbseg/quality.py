"""How fit a stack is for segmentation, judged from a sample of tiles."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.io.tiles import read_tiles
from bbseg.voxels.alignment import displacements, estimate_shifts
from bbseg.voxels.calibration import TILE, boxes, measure_noise, sample_tiles

TILES = 24
# In deviations of the noise: the mean of a 2×2×2 box is signal above this.
SIGNAL = 2.0
FEWEST_BOXES = 20
# Advice is given beyond these.
LOW_SIGNAL_TO_NOISE = 5.0
MUCH_SATURATION = 0.02
LARGE_SHIFT_VOXELS = 0.5
HIGH_CORRELATION = 0.95
FEW_GREY_LEVELS = 16


@dataclass(frozen=True)
class Channel:
    name: str
    background: float
    noise: float  # 0 for a dead channel
    signal_to_noise: float  # of the brightest structures
    saturation: float  # the share of the signal's voxels that are clipped
    shift_voxels: tuple[float, ...]  # (z, y, x) at the first slice, then z's growth a slice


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
    block: Shape = TILE,
) -> Quality:
    """Measure a stack of `shape` (z, y, x last), of which `read(region)` gives all channels.

    Reading is no dearer for a whole `block` than for several of its tiles.
    """
    blocks = sample_tiles(shape[-3:], TILES)
    tiles = read_tiles(read, blocks, block)
    noise = measure_noise(tiles)
    level, gain = (v.astype(np.float32)[:, None, None, None] for v in (noise.level, noise.gain))
    signals = [np.nan_to_num((noise.mark_missing(tile) - level) * gain) for tile in tiles]
    means = np.hstack([boxes(s, (2, 2, 2)).mean(-1).reshape(len(names), -1) for s in signals])
    shifts = estimate_shifts(signals, [(b.start[0] + b.stop[0] - 1) / 2 for b in blocks])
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
    advice = [line for channel in channels for line in _channel_advice(channel, dtype, shape[-3])]
    advice += _colour_advice(channels, correlation)
    missing = np.mean([1 - np.isfinite(tile).mean() for tile in tiles])
    if missing:
        advice.append(f"{missing:.2%} of the voxels are NaN or infinite; they count as background.")
    return Quality(channels, correlation, tuple(advice))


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
        state = "shows only noise" if channel.noise else "is constant"
        yield f"{name} {state} in the sampled tiles. If it is unused, leave it out with --channels."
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
    if (largest := np.linalg.norm(ends, axis=-1).max()) > LARGE_SHIFT_VOXELS:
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
