"""The displacement of one channel from another, from the correlation of many small patches.

Neurons differ in colour, so two channels are not copies of each other. Within a patch that holds
one neurite they are, up to a factor; such patches correlate best and get the most weight.

Two neurites that run side by side look just like one that is shifted. So a shift as wide as a
neurite is believed only if neurites of several directions show it, and few show another.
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
# Firm evidence explains this share of the likeness that the patches have, each at its own best lag.
LEAST_EXPLAINED = 0.5
# And its peak is this many times as sharp in every direction as along a straight neurite,
LEAST_SHARPNESS = 2.5
# even without the neurites that lie within this cosine of any one direction.
PARALLEL = 0.9
# Other evidence counts only if the channels are this share as alike without the shift.
LEAST_OVERLAP = 0.85
# Its errors are also this much larger, since eight overlapping patches see each of its few places.
REPETITION = 8**0.5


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
    sample = cut.transpose(0, 1, 3, 5, 2, 4, 6)
    variance = np.nan_to_num(sample).reshape(len(tile), *counts, -1).var(axis=-1)
    for place, score in np.ndenumerate(np.log1p(variance).sum(axis=0)):
        yield score, first + halves * place


@dataclass(frozen=True)
class Spectra:
    """Band-passed spectra of unit power, as (channels, patches, z, y, x frequencies)."""

    values: np.ndarray
    frequencies: list[np.ndarray]  # radians a voxel, along z, y and x
    shape: Shape  # of a patch

    @property
    def reach(self) -> Shape:
        """The largest displacement that is sought."""
        return tuple(side // 3 if side >= SHORTEST_SIDE else 0 for side in self.shape)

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
        return cls(values, frequencies, shape)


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
    """Channel b's (z, y, x, growth) against a's, and its standard errors; None if unknown."""
    cross = spectra.values[b] * spectra.values[a].conj()
    lags = [np.arange(-reach, reach + 1) for reach in spectra.reach]
    correlation = cross
    for lag, frequency in zip(lags, spectra.frequencies, strict=True):
        basis = np.exp(1j * np.outer(frequency, lag)).astype(np.complex64)
        correlation = np.tensordot(correlation, basis, (1, 0))
    start, agreement = _best_whole_lag(correlation.real, lags, depths)
    if agreement < LEAST_AGREEMENT:
        return None
    free = np.array([*spectra.reach, spectra.reach[0] and np.ptp(depths)]) > 0
    steady = np.array([True, True, True, False])
    growing = _refine(cross, spectra.frequencies, depths, start, free) if free[3] else None
    best = correlation.real.max(axis=(1, 2, 3))
    if growing and abs(growing[0][3]) >= GROWTH_SIGNIFICANCE * growing[1][3]:
        turned = cross * _phases(spectra.frequencies, _design(depths) @ growing[0])
        if _is_firm(turned.real, best, spectra):
            return growing
    found = _refine(cross, spectra.frequencies, depths, start * steady, free & steady)
    if found is None:
        return None
    value, errors = found
    errors[3] = growing[1][3] if growing else 0
    turned = (cross * _phases(spectra.frequencies, _design(depths) @ value)).real
    if _is_firm(turned, best, spectra):
        return found
    shifted, unshifted = turned.sum(axis=(1, 2, 3)).clip(0), cross.real.sum(axis=(1, 2, 3))
    overlapping = shifted**2 @ unshifted > LEAST_OVERLAP * (shifted**3).sum()
    return (value, REPETITION * errors) if overlapping else None


def _is_firm(turned: np.ndarray, best: np.ndarray, spectra: Spectra) -> bool:
    """Whether a shift is beyond chance, from the real cross-spectra with it undone.

    `best` is each patch's highest correlation at any lag.
    """
    turned = turned.reshape(len(turned), -1)
    correlation = turned.sum(axis=1).clip(0)
    if (correlation**4).sum() <= LEAST_EXPLAINED * (best**4).sum():
        return False
    # In these units, the window alone bends a correlation's peak by 1.
    grid = (_grid(spectra.frequencies) * spectra.shape * 3**0.5 / (2 * np.pi)).astype(np.float32)
    grid = grid[:, np.array(spectra.reach) > 0]
    bends = np.tensordot(turned, grid[:, :, None] * grid[:, None, :], 1)
    directions = np.linalg.eigh(bends)[1][..., 0]
    # Two pairs of neighbours that run in different directions nearly always agree on some shift.
    weights = correlation**4 * (np.abs(directions @ directions.T) < PARALLEL)
    sharpness = np.linalg.eigvalsh(np.tensordot(weights, bends, 1))[:, 0]
    return bool((sharpness > LEAST_SHARPNESS * (weights @ correlation)).all())


def _grid(frequencies: list[np.ndarray]) -> np.ndarray:
    """The (z, y, x) frequency of each value of a flattened spectrum."""
    return np.stack(np.meshgrid(*frequencies, indexing="ij"), axis=-1).reshape(-1, 3).astype("f4")


def _design(depths: np.ndarray) -> np.ndarray:
    """For each patch, the matrix that turns a (z, y, x, growth) into its lag."""
    design = np.tile(np.eye(3, 4), (len(depths), 1, 1))
    design[:, 0, 3] = depths
    return design


def _best_whole_lag(
    correlation: np.ndarray, lags: list[np.ndarray], depths: np.ndarray
) -> tuple[np.ndarray, float]:
    """The lag and growth at which the patches correlate best, and how well they agree on it."""
    votes = np.maximum(correlation, 0) ** 2
    patches, extent = np.arange(len(depths)), max(np.ptp(depths), 1)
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
    grid, design = _grid(frequencies), _design(depths)
    products = (grid[:, :, None] * grid[:, None, :]).reshape(-1, 9)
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
