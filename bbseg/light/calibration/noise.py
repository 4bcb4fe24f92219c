"""What holds for a whole stack: each channel's typical background, noise and brightness."""

from dataclasses import dataclass, replace

import numpy as np

from bbseg.kernels.windows import sliding
from bbseg.light.calibration.survey import Cells, around_quantile, quantiles
from bbseg.light.calibration.tiles import box_means, boxes

# A cell holds an object if its peak is this many times its noise. Noise alone reaches about 1.
STANDS_OUT = 3.0
FEWEST_CELLS = 10
# No channel is trusted to be cleaner than this share of its brightest neurites, which are
# what does not fill this (z, y, x) window.
LEAST_NOISE, THIN = 1 / 500, (1, 7, 7)
# The least noise in grey levels: a single level must not pass for a neurite.
ROUNDING_NOISE = 0.55
# Denoising removes white noise but keeps texture, which therefore counts this many times as much.
TEXTURE = 1.5
# The background has been cut away if the typical cell is less full of data than this.
LEAST_DATA = 0.6
# A threshold that has cut it away is taken to lie so many deviations above it.
THRESHOLDS_LIE = 4
# Where cell bodies are packed, roughness is theirs. This share of it is taken for noise.
PACKED_NOISE = 0.17
# There, even the brightest are only the first of these many times the roughness. They may be the
# second if not even this share of the cells is quiet, as those between dense arbors are.
PACKED_CONTRAST, QUIET_SHARE = (12.0, 20.0), 0.2


@dataclass(frozen=True)
class Noise:
    """A column with a value for each channel, in the input's units unless it says otherwise."""

    level: np.ndarray
    sigma: np.ndarray  # 0 for a channel that is constant
    bright: np.ndarray  # of the brightest structures, above the level
    shot: np.ndarray  # a voxel u deviations above the level has the variance 1 + shot * u
    cut: np.ndarray  # whether the background was masked or clipped, so that no field is known
    packed: bool  # whether cell bodies leave too little background to measure

    @property
    def gain(self) -> np.ndarray:
        """What turns the input's units into deviations of the background's noise."""
        gain = np.divide(1, self.sigma, out=np.zeros_like(self.sigma), where=self.sigma > 0)
        return gain.astype(np.float32)

    @property
    def range_gain(self) -> np.ndarray:
        """What turns them into shares of the range from the background to the brightest."""
        # A channel of noise alone must not be stretched until its noise looks like neurites.
        return self.gain / np.maximum(self.bright * self.gain, 10).astype(np.float32)

    def of_channels(self, channels: np.ndarray) -> "Noise":
        columns = {k: v[channels] for k, v in vars(self).items() if k != "packed"}
        return replace(self, **columns)

    def signal(self, tile: np.ndarray) -> np.ndarray:
        """A (c, z, y, x) tile in deviations above the level; 0 where it has no data."""
        level, gain = (v.astype(np.float32)[:, None, None, None] for v in (self.level, self.gain))
        # A lone zero is a measurement, as where signed light passes through it.
        zero = tile == 0
        zero &= np.roll(zero, 1, -1) | np.roll(zero, -1, -1)
        known = np.isfinite(tile) & (~zero | (np.abs(level * gain) < 4))
        return (np.where(known, tile, level).astype(np.float32) - level) * gain


def cell_noise(roughness: np.ndarray, grain: np.ndarray, packed: bool = False) -> np.ndarray:
    """The grain, which is white noise, together with the roughness beyond it, which is texture."""
    texture = np.fmax((roughness * (PACKED_NOISE if packed else 1)) ** 2 - grain**2, 0)
    return np.asarray(np.sqrt(grain**2 + TEXTURE**2 * texture))


def contrast_of(cells: Cells) -> np.ndarray:
    """Each cell's peak over its own noise; 0 without data."""
    noise = np.fmax(cells.roughness, cells.grain)
    return np.nan_to_num(cells.peak / np.maximum(noise, cells.peak / 100).clip(1e-30))


def measure_noise(cells: Cells, tiles: list[np.ndarray]) -> Noise:
    """From a fair sample of (c, n) cells, and (c, z, y, x) tiles that are rich in objects.

    Shot noise is left at 0: it is measured on the channels that are found to label neurons.
    """
    tiles = [np.where(np.isfinite(tile), tile, np.nan).astype(np.float32) for tile in tiles]
    cut = _median(np.where(cells.data > 0, cells.data, np.nan)) < LEAST_DATA
    # Compression flattens patches too, but leaves each at a level of its own.
    low, high = quantiles(cells.fill, (0.1, 0.9))
    cut &= ~(high > low)
    packed = not cut.any() and _is_packed(cells, tiles)
    noise = cell_noise(cells.usual_roughness, cells.usual_grain, packed)
    # The noise that matters is the tissue's, so mounting medium and padding have no say.
    tissue = _tissue(cells) if packed else (contrast_of(cells) > STANDS_OUT).any(axis=0)
    if tissue.sum() < FEWEST_CELLS:
        tissue = np.ones_like(tissue)
    # The lower third, since objects only add to either.
    level, sigma = (
        around_quantile(column[:, tissue], 1 / 3) for column in (cells.usual_level, noise)
    )
    cut |= np.isnan(sigma)
    bright = np.zeros(len(cut))
    for c in range(len(cut)):
        voxels = np.concatenate([tile[c].ravel()[::3] for tile in tiles])
        peaks = np.concatenate([boxes(tile[c, None], (2, 4, 4)).max(-1).ravel() for tile in tiles])
        values = np.unique(voxels[~np.isnan(voxels)])
        if len(values) < 2:
            level[c], sigma[c] = values[0] if len(values) else 0, 0
            continue
        step = np.diff(values).min()
        # On a flat background, a small neuron is too few of all peaks to be among the brightest.
        lit = np.append(peaks[peaks > values[0]], values[1])
        top = max(quantiles(np.append(peaks, values[1]), (0.999,))[0], np.median(lit))
        if cut[c]:
            sigma[c] = np.nan_to_num(quantiles(cells.grain[c], (0.1,))[0])
            level[c] = _level_under_mask(voxels, cells.fill[c], step, top, sigma[c])
        bright[c] = top - level[c]
        sigma[c] = max(sigma[c], ROUNDING_NOISE * min(step, bright[c] / 20))
        if sigma[c] < LEAST_NOISE * bright[c]:
            neurites = (
                min(bright[c], _brightest_thin([t[c] - level[c] for t in tiles])) or bright[c]
            )
            sigma[c] = max(sigma[c], LEAST_NOISE * neurites)
    level, sigma = level.astype(float), sigma.astype(float)
    return Noise(level, sigma, bright, np.zeros(len(cut)), cut, packed)


def _brightest_thin(tiles: list[np.ndarray]) -> float:
    """How far the brightest neurites rise over their surroundings, in tiles of light above the
    background. Somata have no say."""
    rises = []
    for tile in tiles:
        light = np.nan_to_num(tile[::2]).astype(np.float32)
        base = sliding(np.maximum, sliding(np.minimum, light, THIN), THIN)
        # What rises from a body or its halo is the body's rim, or its noise.
        alone = sliding(np.maximum, base, (5, *THIN[1:])) < (light - base) / 4
        rises.append(boxes(((light - base) * alone)[None], (1, 4, 4)).max(-1).ravel())
    return float(np.quantile(np.concatenate(rises), 0.999))


def _median(values: np.ndarray) -> np.ndarray:
    return np.asarray(quantiles(values, (0.5,))[0])


def _level_under_mask(
    voxels: np.ndarray, fills: np.ndarray, step: float, top: float, sigma: float
) -> float:
    """What a masked background would have been: about as dark as the darkest that was kept.

    If that is also the commonest, the mask was a threshold, and the background lay well under it.
    """
    fill = float(np.nan_to_num(_median(fills)))
    kept = voxels[(voxels != fill) & ~np.isnan(voxels)]
    least, dark, dim = np.quantile(kept, [0.001, 0.1, 0.3])
    if abs(least - fill) <= 1.5 * step:  # clipped or rounded to the fill, and not masked
        return fill
    if dark - least <= (dim - dark + step) / 2:
        dark = max(least - THRESHOLDS_LIE * max(sigma, step), fill)
    # If nothing dark was kept, objects must not be taken for background.
    return float(min(dark, fill + (top - fill) / 4))


def _tissue(cells: Cells) -> np.ndarray:
    """The cells with at least half the light of the brighter ones."""
    peaks = np.nan_to_num(cells.peak)
    light = (peaks / np.quantile(peaks, 0.9, axis=1, keepdims=True).clip(1e-30)).sum(axis=0)
    return np.asarray(light >= np.quantile(light, 0.9) / 2)


def _is_packed(cells: Cells, tiles: list[np.ndarray]) -> bool:
    """Whether little stands out because objects fill the tissue, and not because it is empty.

    Noise is not skewed to the bright side, and autofluorescence has only one colour.
    """
    tissue = cells.chosen(_tissue(cells))
    roughness = _median(tissue.roughness)
    # Between neurites, however dense, some of the tissue is quiet.
    (quiet,) = quantiles(tissue.roughness, (QUIET_SHARE,))
    filled = (_median(tissue.skew) > 1.5) & (quiet > 2 * _median(tissue.grain))
    brightest = quantiles(tissue.peak, (0.99,))[0]
    rough = quantiles(cells.roughness, (QUIET_SHARE,))[0] > 2 * _median(cells.grain)
    most = PACKED_CONTRAST[int(rough[filled].all())]
    if filled.sum() < 2 or np.median(brightest[filled] / roughness[filled]) > most:
        return False
    means = box_means([tile[filled] for tile in tiles])
    means = means[:, means.all(axis=0)]
    return means.shape[1] > 1 and bool(np.linalg.eigvalsh(np.corrcoef(means))[-2] > 0.4)
