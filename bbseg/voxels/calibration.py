"""What a sample of tiles says about a whole stack: level, brightness and noise per channel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from bbseg.grid import Block, Grid, Shape

TILE = (32, 64, 64)
BOX = (2, 4, 4)
# Fewer bright patches than this say nothing about shot noise.
FEWEST_PATCHES = 100


@dataclass(frozen=True)
class Noise:
    """Per channel, a voxel u deviations above the background has variance 1 + `shot` * u.

    `level`, `sigma` and `bright` are in the input's units. A dead channel has sigma 0.
    `padded` says that constant areas are padding; otherwise they are a noiseless background.
    """

    level: np.ndarray
    sigma: np.ndarray
    bright: np.ndarray
    shot: np.ndarray
    padded: bool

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

    def mark_missing(self, image: np.ndarray) -> np.ndarray:
        """`image` as float32, with NaN for what is not finite and for zeros that are padding."""
        values = image.astype(np.float32)
        for channel, level, sigma in zip(values, self.level, self.sigma, strict=True):
            if image.dtype.kind == "f":
                channel[np.isinf(channel)] = np.nan
            if abs(level) > 4 * sigma:
                channel[channel == 0] = np.nan
        return values


def sample_tiles(shape: Shape, most: int) -> list[Block]:
    """Up to `most` tiles from all over a stack, the same for any stack of this shape."""
    grid = Grid(shape, TILE)
    chosen = np.random.default_rng(0).choice(len(grid), min(most, len(grid)), replace=False)
    return [grid[index] for index in np.sort(chosen)]


def boxes(image: np.ndarray, box: Shape) -> np.ndarray:
    """(c, z, y, x) as (c, nz, ny, nx, voxels of a box), leaving out incomplete boxes."""
    bz, by, bx = (min(side, n) for side, n in zip(box, image.shape[1:], strict=True))
    c, nz, ny, nx = len(image), image.shape[1] // bz, image.shape[2] // by, image.shape[3] // bx
    cut = image[:, : nz * bz, : ny * by, : nx * bx].reshape(c, nz, bz, ny, by, nx, bx)
    return cut.transpose(0, 1, 3, 5, 2, 4, 6).reshape(c, nz, ny, nx, bz * by * bx)


def beside(flat: np.ndarray) -> np.ndarray:
    """The boxes of (c, nz, ny, nx) that are flagged or touch one that is."""
    return np.asarray(ndimage.maximum_filter(flat, (1, 3, 3, 3)))


def measure_noise(tiles: Sequence[np.ndarray]) -> Noise:
    """Fit the noise model to (c, z, y, x) tiles."""
    channels = len(tiles[0])
    tiles = [np.where(np.isfinite(tile), tile, np.nan).astype(np.float32) for tile in tiles]
    cut = [boxes(tile, BOX) for tile in tiles]
    flats = [np.ptp(box, axis=-1) == 0 for box in cut]
    mean, variance, peak, flat, rim = (
        np.concatenate([part.reshape(channels, -1) for part in parts], axis=1)
        for parts in (
            [box.mean(-1) for box in cut],
            [box.var(-1) * box.shape[-1] / max(box.shape[-1] - 1, 1) for box in cut],
            [box.max(-1) for box in cut],
            flats,
            [beside(flat) for flat in flats],
        )
    )
    textured = ~flat & np.isfinite(mean)
    # Padding borders on a small part of the data; a noiseless background on most of it.
    padded = bool((rim & textured).sum() < 0.5 * textured.sum())
    level, sigma, bright = np.zeros((3, channels))
    for c in np.flatnonzero(textured.any(axis=1)):
        usable = np.isfinite(mean[c]) & ~(rim[c] & padded)
        usable = usable if usable.any() else textured[c]
        level[c] = np.quantile(mean[c, usable], 0.25)
        bright[c] = np.quantile(peak[c, textured[c]], 0.999) - level[c]
        # Neurites only add variance, so the quietest quarter of the boxes is background.
        freedom = cut[0].shape[-1] - 1
        quartile = special.chdtri(freedom, 0.75) / freedom
        sigma[c] = np.sqrt(np.quantile(variance[c, usable], 0.25) / quartile)
        if sigma[c] == 0:
            sigma[c] = abs(bright[c]) / 50
    plain = Noise(level, sigma, bright, np.zeros(channels), padded)
    return Noise(level, sigma, bright, _shot_noise(tiles, plain), padded)


def _shot_noise(tiles: Sequence[np.ndarray], noise: Noise) -> np.ndarray:
    """How fast the variance grows with brightness, from the finest detail of bright patches."""
    means, details = [], []
    for tile in tiles:
        if min(tile.shape[2:]) < 2:
            continue
        patches = boxes(tile, (2, 2, 2)).reshape(len(tile), -1, 8 if tile.shape[1] > 1 else 4)
        signs = np.array([1, -1, -1, 1, -1, 1, 1, -1][: patches.shape[-1]], np.float32)
        mean = (patches.mean(-1).T - noise.level) * noise.gain
        lit = mean.max(axis=1) > 4
        means.append(mean[lit].clip(0))
        details.append((patches[:, lit] @ signs).T * noise.gain / np.sqrt(len(signs)))
    shot = np.zeros(len(noise.level))
    if not means:
        return shot
    mean, detail = np.concatenate(means), np.concatenate(details)
    every = len(mean) // 20000 + 1
    mean, detail = mean[::every], detail[::every]
    for c in range(len(shot)):
        lit = mean[:, c] > 4
        if lit.sum() >= FEWEST_PATCHES:
            shot[c] = _fit_shot(mean[lit, c, None], detail[lit, c, None])
    # Edges pass for noise in one channel alone, but they change all channels in proportion.
    live = noise.sigma > 0
    coloured = (mean > 4).sum(axis=1) > 1
    if coloured.sum() >= FEWEST_PATCHES:
        shot = np.minimum(shot, _fit_shot(mean[coloured][:, live], detail[coloured][:, live]))
    return shot


def _fit_shot(mean: np.ndarray, detail: np.ndarray) -> float:
    """The slope at which whitened detail, less its part along the colour, is chi-squared."""
    several = mean.shape[1] > 1
    expected = special.chdtri(mean.shape[1] - several, 0.5)
    low, high = 0.0, 16.0
    for _ in range(12):
        slope = (low + high) / 2
        deviation = np.sqrt(1 + slope * mean)
        white, colour = detail / deviation, mean / deviation
        power = (white**2).sum(axis=1)
        if several:
            power -= (white * colour).sum(axis=1) ** 2 / (colour**2).sum(axis=1)
        low, high = (slope, high) if np.median(power) > expected else (low, slope)
    return low


def stabilise(signal: np.ndarray, shot: np.ndarray) -> np.ndarray:
    """Make the noise of (c, z, y, x) `signal` 1 at any brightness (Anscombe), in place."""
    for channel, slope in zip(signal, shot.tolist(), strict=True):
        channel /= 0.5 + np.sqrt(0.25 + 0.25 * slope * np.maximum(channel, 0))
    return signal


def unstabilise(stable: np.ndarray, shot: np.ndarray) -> np.ndarray:
    """Undo `stabilise`, in place."""
    for channel, slope in zip(stable, shot.tolist(), strict=True):
        channel *= 1 + 0.25 * slope * np.maximum(channel, 0)
    return stable
