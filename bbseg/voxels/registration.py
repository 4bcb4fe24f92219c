"""The displacement of one channel from another, from the correlation of many small patches.

Neurons differ in colour, so two channels are not copies of each other. Within a patch that holds
one neurite they are, up to a factor; such patches correlate best and get the most weight.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bbseg.grid import Shape

PATCH = (16, 24, 24)
MOST_PATCHES = 160
# Along a shorter axis, no displacement is sought.
SHORTEST_SIDE = 6
# The band between these Gaussian widths holds neurites, without the noise or the haze.
BAND_VOXELS = (0.7, 2.5)
HIGHEST_FREQUENCY = 0.35
# Unrelated channels stay below this t statistic, though it is the best of many lags.
LEAST_AGREEMENT = 4.0
GROWTH_SIGNIFICANCE = 3.0


@dataclass(frozen=True)
class Patches:
    """Boxes of one shape, each as a tile and its corner in that tile."""

    shape: Shape
    tiles: list[np.ndarray]
    corners: np.ndarray
    depths: np.ndarray

    @classmethod
    def richest(cls, tiles: Sequence[np.ndarray], depths: Sequence[float]) -> "Patches | None":
        """The half-overlapping patches whose centres vary most, in the most channels."""
        shape = tuple(np.minimum(PATCH, max((t.shape[1:] for t in tiles), key=np.prod)).tolist())
        found = [
            (score, tile, corner, depth + corner[0] + (shape[0] - tile.shape[1]) / 2)
            for tile, depth in zip(tiles, depths, strict=True)
            for score, corner in _scored_corners(tile, shape)
        ]
        if len(found) < LEAST_AGREEMENT**2:
            return None
        _, kept, corners, middles = zip(
            *sorted(found, key=lambda f: -f[0])[:MOST_PATCHES], strict=True
        )
        return cls(shape, list(kept), np.array(corners), np.array(middles))


def _scored_corners(tile: np.ndarray, shape: Shape) -> Iterator[tuple[float, np.ndarray]]:
    halves, room = np.maximum(np.array(shape) // 2, 1), np.array(tile.shape[1:]) - shape
    if room.min() < 0:
        return
    counts, first = room // halves + 1, room % halves // 2
    centres = map(slice, first + halves // 2, first + halves // 2 + counts * halves)
    cut = tile[:, *centres].reshape(len(tile), *np.column_stack([counts, halves]).ravel())
    sample = cut[:, :, ::2, :, ::2, :, ::2].transpose(0, 1, 3, 5, 2, 4, 6)
    variance = np.nan_to_num(sample).reshape(len(tile), *counts, -1).var(axis=-1)
    for place, score in np.ndenumerate(np.log1p(variance).sum(axis=0)):
        yield score, first + halves * place


@dataclass(frozen=True)
class Spectra:
    """Band-passed spectra of unit power, as (channels, patches, z, y, x frequencies)."""

    values: np.ndarray
    frequencies: list[np.ndarray]  # radians a voxel, along z, y and x
    reach: Shape  # the largest displacement that is sought

    @classmethod
    def of(cls, patches: Patches, offsets: np.ndarray) -> "Spectra":
        """Transform the patches, with each channel's windows moved by its whole-voxel `offsets`."""
        shape = patches.shape
        cycles = [fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2])]
        kept = [np.flatnonzero(np.abs(f) <= HIGHEST_FREQUENCY) for f in cycles]
        frequencies = [2 * np.pi * f[k] for f, k in zip(cycles, kept, strict=True)]
        squared = functools.reduce(np.add.outer, [f**2 for f in frequencies])
        band = np.subtract(*(np.exp(-squared * sigma**2 / 2) for sigma in BAND_VOXELS))
        band[..., 1:] *= np.sqrt(2)  # these stand for their mirror images too
        window = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in shape])
        window = window.astype(np.float32)
        room = np.array([tile.shape[1:] for tile in patches.tiles]) - shape
        # At a tile's edge, all channels' windows step inwards so that each can take its offset.
        base = np.clip(patches.corners, -offsets.min(axis=0), room - offsets.max(axis=0))
        values = np.empty((len(offsets), len(room), *band.shape), np.complex64)
        for c, offset in enumerate(offsets):
            corners = np.clip(base + offset, 0, room)
            boxes = (map(slice, corner, corner + shape) for corner in corners)
            cut = np.array([t[c][*box] for t, box in zip(patches.tiles, boxes, strict=True)], "f4")
            cut[~np.isfinite(cut)] = 0
            cut -= np.tensordot(cut, window / window.sum(), 3)[:, None, None, None]
            cut *= window
            spectrum = fft.rfft(cut)[..., : len(kept[2])]
            spectrum = fft.fft(fft.fft(spectrum, axis=2)[:, :, kept[1]], axis=1)[:, kept[0]]
            spectrum *= band.astype(np.float32)
            spectrum *= _phases(frequencies, patches.corners - corners)
            power = np.linalg.norm(spectrum.reshape(len(cut), -1), axis=1)
            values[c] = spectrum / np.maximum(power, 1e-2)[:, None, None, None]
        reach = tuple(side // 3 if side >= SHORTEST_SIDE else 0 for side in shape)
        return cls(values, frequencies, reach)


def _phases(frequencies: list[np.ndarray], lags: np.ndarray) -> np.ndarray:
    """The factors that advance each patch's spectrum by its (z, y, x) lag."""
    z, y, x = (
        np.exp(1j * np.outer(lag, f)).astype(np.complex64)
        for lag, f in zip(lags.T, frequencies, strict=True)
    )
    return z[:, :, None, None] * y[:, None, :, None] * x[:, None, None, :]


def register(
    spectra: Spectra, a: int, b: int, depths: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Channel b's (z, y, x, growth) against a's, and its standard errors; None if unrelated."""
    cross = spectra.values[b] * spectra.values[a].conj()
    start, agreement = _best_whole_lag(cross, spectra, depths)
    if agreement < LEAST_AGREEMENT:
        return None
    free = np.array([*spectra.reach, spectra.reach[0] and np.ptp(depths)]) > 0
    found = _refine(cross, spectra.frequencies, depths, start, free)
    if free[3] and (found is None or abs(found[0][3]) < GROWTH_SIGNIFICANCE * found[1][3]):
        steady = np.array([True, True, True, False])
        refit = _refine(cross, spectra.frequencies, depths, start * steady, free & steady)
        if found and refit:
            refit[1][3] = found[1][3]
        return refit
    return found


def _best_whole_lag(
    cross: np.ndarray, spectra: Spectra, depths: np.ndarray
) -> tuple[np.ndarray, float]:
    """The lag and growth at which the patches correlate best, and how well they agree on it."""
    lags = [np.arange(-reach, reach + 1) for reach in spectra.reach]
    correlation = cross
    for lag, frequency in zip(lags, spectra.frequencies, strict=True):
        basis = np.exp(1j * np.outer(frequency, lag)).astype(np.complex64)
        correlation = np.tensordot(correlation, basis, (1, 0))
    correlation = correlation.real
    votes = np.maximum(correlation, 0) ** 2
    patches, extent = np.arange(len(cross)), max(np.ptp(depths), 1)
    best = (-1.0, np.zeros(4), np.zeros(1))
    for growth in sorted(lags[0] / extent, key=abs):
        rows = np.arange(len(lags[0])) + np.rint(growth * depths).astype(int)[:, None]
        rows = rows.clip(0, len(lags[0]) - 1)
        total = votes[patches[:, None], rows].sum(axis=0)
        z, y, x = np.unravel_index(total.argmax(), total.shape)
        if total.max() > best[0]:
            start = np.array([lags[0][z], lags[1][y], lags[2][x], growth])
            best = (total.max(), start, correlation[patches, rows[:, z], y, x])
    # Packed cells of unlike colours exclude each other: a trough, ringed by a false peak.
    if best[2].mean() < -correlation.mean(axis=0).min():
        return best[1], 0.0
    return best[1], float(best[2].sum() / max(np.linalg.norm(best[2]), 1e-6))


def _refine(
    cross: np.ndarray,
    frequencies: list[np.ndarray],
    depths: np.ndarray,
    start: np.ndarray,
    free: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Climb to the peak of the weighted correlations by Newton's method, in the `free` values."""
    grid = np.stack(np.meshgrid(*frequencies, indexing="ij"), axis=-1).reshape(-1, 3).astype("f4")
    products = (grid[:, :, None] * grid[:, None, :]).reshape(-1, 9)
    design = np.tile(np.eye(3, 4), (len(cross), 1, 1))
    design[:, 0, 3] = depths
    moves, value = design[:, :, free], start.astype(float)
    for _ in range(10):
        turned = (cross * _phases(frequencies, design @ value)).reshape(len(cross), -1)
        real, imaginary = turned.real.copy(), turned.imag.copy()
        correlation = real.sum(axis=1).clip(0, 1)
        weights = correlation / (1.05 - correlation**2)
        slopes = np.einsum("p,pi,pik->pk", weights, -imaginary @ grid, moves)
        bends = (weights[:, None] * (real @ products)).reshape(-1, 3, 3)
        curvature = (moves.transpose(0, 2, 1) @ bends @ moves).sum(axis=0)
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            return None
        step = np.linalg.solve(curvature, slopes.sum(axis=0))
        longest = np.abs(moves @ step).max()
        value[free] += step / max(1, 2 * longest)
        if longest < 0.01:
            break
    # The scatter of the patches' own slopes includes the pull of neighbouring neurons.
    errors = np.zeros(4)
    errors[free] = np.linalg.norm(np.linalg.solve(curvature, slopes.T), axis=1)
    return value, errors
