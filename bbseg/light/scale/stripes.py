"""A light sheet's stripes: shadows that run along x or y, through background and neurons alike."""

from collections.abc import Sequence

import numpy as np

from bbseg.light.calibration.survey import quantiles

# A line's background is measured over stretches of about this many voxels, which no soma fills.
STRETCH = 192
DARK, DARK_SHARES = 0.3, (0.1, 0.2, 0.3, 0.4, 0.5)
# A line that is this many deviations above the others of its slice may be a straight neurite.
NEURITE = 3.0
# Lines are compared with those this far away.
APART = 4
# Stripes are sought in up to so many slices of a tile, unless under this share of it holds data:
# what a mask has left is no background.
SLICES, LEAST_UNMASKED = 6, 0.15
# Stripes make lines along one axis differ this many times as much as those along the other, and
# by this many deviations of a voxel's noise.
LEAST_RATIO, LEAST_STEP = 3.0, 0.3
# The noise in the deepest shadow is taken to be at least this share of the usual.
LEAST_NOISE = 0.4


def striped_axis(tiles: Sequence[np.ndarray]) -> int:
    """The axis along which stripes run in these (c, z, y, x) tiles: 1 for y, 2 for x, or 0."""
    tiles = [
        _known(t[:, :: 1 + t.shape[1] // SLICES]) for t in tiles if min(t.shape[2:]) > 8 * APART
    ]
    tiles = [tile for tile in tiles if np.isfinite(tile).mean() > LEAST_UNMASKED]
    if not tiles:
        return 0
    along_y, along_x = (_line_steps(tiles, axis) for axis in (1, 2))
    for axis, steps, others in ((2, along_x, along_y), (1, along_y, along_x)):
        if ((steps > LEAST_STEP) & (steps > LEAST_RATIO * others)).any():
            return axis
    return 0


def _line_steps(tiles: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """For each channel, the usual step between nearby lines, over the noise along them."""
    steps, noises = [], []
    for tile in tiles:
        lines = np.moveaxis(tile, 1 + axis, -1)
        # Equal lengths, so that chance steps are as large along both axes.
        lines = lines[..., : min(tile.shape[2:])]
        noise = _level_and_noise(lines)[1]
        # Of several quantiles, since one alone moves in whole grey levels.
        level = quantiles(lines, DARK_SHARES).mean(axis=0)
        usual, usual_noise = quantiles(np.array([level, noise]), (0.5,))[0][..., None]
        level[level > usual + NEURITE * usual_noise] = np.nan
        steps.append(np.abs(level[..., APART:] - level[..., :-APART]).reshape(len(tile), -1))
        noises.append(noise.reshape(len(tile), -1))
    step, noise = (quantiles(np.hstack(each), (0.5,))[0] for each in (steps, noises))
    return np.asarray(np.divide(step, noise, out=np.zeros_like(step), where=noise > 0))


def shot_model(tiles: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """(c, 2): each channel's usual background, and how the relative variance grows with it."""
    found = [_level_and_noise(np.moveaxis(_known(tile), 1 + axis, -1)) for tile in tiles]
    levels, noises = (
        np.hstack([each.reshape(len(each), -1) for each in column])
        for column in zip(*found, strict=True)
    )
    model = np.zeros((len(levels), 2))
    for row, level, noise in zip(model, levels, noises, strict=True):
        level, variance = level[noise > 0], noise[noise > 0] ** 2
        if len(level) and np.ptp(level):
            halves = level <= level.mean(), level > level.mean()
            rise, run = (np.diff([np.median(v[h]) for h in halves])[0] for v in (variance, level))
            row[:] = np.median(level), max(rise / run, 0) / np.median(variance)
    return model


def stretches(length: int) -> np.ndarray:
    """The bounds of the even stretches into which lines of this length are divided."""
    return np.linspace(0, length, max(round(length / STRETCH), 1) + 1).round().astype(int)


def evened(image: np.ndarray, axis: int, bounds: np.ndarray, model: np.ndarray) -> np.ndarray:
    """A float32 (c, z, y, x) image with one background and one noise on all lines along `axis`.

    `bounds` divide its lines into stretches, and `model` is the `shot_model`. Dividing by the noise
    also undoes the square root of the shading; undoing it all would make noise in shadows bright.
    """
    lines = np.moveaxis(_known(image), 1 + axis, -1)
    levels = [quantiles(part, (DARK,))[0] for part in np.split(lines, bounds[1:-1], -1)]
    usual, growth = model.T.astype(np.float32)[:, :, None, None, None]
    known = np.stack(levels, -1)
    middles = (bounds[:-1] + bounds[1:] - 1) / 2
    weights = [np.interp(np.arange(bounds[-1]), middles, row) for row in np.eye(len(middles))]
    level = np.where(np.isnan(known), usual, known) @ np.array(weights, np.float32)
    noise = np.sqrt((1 + growth * (level - usual)).clip(LEAST_NOISE**2))
    return np.moveaxis(usual + (lines - level) / noise, -1, 1 + axis)


def _known(image: np.ndarray) -> np.ndarray:
    """Glowing tissue is never 0, so that is padding."""
    return np.where(np.isfinite(image) & (image != 0), image, np.nan).astype(np.float32)


def _level_and_noise(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps = np.abs(lines[..., APART:] - lines[..., :-APART])
    return quantiles(lines, (DARK,))[0], quantiles(steps, (0.5,))[0]
