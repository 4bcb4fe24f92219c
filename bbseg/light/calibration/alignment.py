"""Displacement between channels: measuring it, and undoing it.

Shifts are a (channels, 4) array. A row (z, y, x, growth) says that what belongs at voxel
(k, j, i) is seen in that channel at (k + z + growth * k, j + y, i + x).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from bbseg.grid import Shape
from bbseg.jit import compiled
from bbseg.light.calibration.registration import Patches, Spectra, register

# For each of some offsets, the step to the first of four voxels, and their weights.
Taps = tuple[np.ndarray, np.ndarray]

# A shift must exceed this many standard errors, and be large enough to repay an interpolation.
SIGNIFICANCE = 3.5
SMALLEST_SHIFT_VOXELS = 0.1


def estimate_shifts(tiles: Sequence[np.ndarray], depths: Sequence[float]) -> np.ndarray:
    """Each channel's shift from the channels' median; exactly 0 where the evidence is weak.

    A channel that has too little in common with any other to tell gets NaN.

    Parameters
    ----------
    tiles
        One or more (c, z, y, x) samples of a stack, with noise of about 1.
    depths
        The z of each tile's centre in the stack.
    """
    shifts = np.zeros((len(tiles[0]), 4))
    patches = Patches.richest(tiles, depths) if len(shifts) > 1 else None
    if patches is None:
        return shifts + (np.nan if len(shifts) > 1 else 0)
    shifts = _measure(patches, shifts)
    # A window pulls a large shift towards 0, so measure again with windows that follow it.
    if (np.abs(displacements(shifts, patches.depths)) > 0.7).any():
        shifts = _measure(patches, np.nan_to_num(shifts))
    return shifts


def _measure(patches: Patches, guess: np.ndarray) -> np.ndarray:
    channels = len(guess)
    spectra = Spectra.of(patches, np.rint(displacements(guess, patches.depths)).astype(int))
    middle = float(patches.depths.mean())
    # Three neighbours on each side: a linear cost, and all pairs of up to seven channels.
    ring = itertools.product(range(channels), (1, 2, 3))
    pairs = sorted({tuple(sorted((c, (c + step) % channels))) for c, step in ring})
    links, values, errors = [], [], []
    for a, b in pairs:
        if a != b and (found := register(spectra, a, b, patches.depths - middle)):
            links.append(np.eye(channels)[b] - np.eye(channels)[a])
            values.append(found[0])
            errors.append(found[1])
    shifts = np.zeros((channels, 4))
    if links:
        # Growth must add up to three times the smallest shift over the sampled depth.
        smallest = SMALLEST_SHIFT_VOXELS * np.array([1, 1, 1, 3 / max(np.ptp(patches.depths), 1)])
        for k, (value, error) in enumerate(
            zip(np.array(values).T, np.array(errors).T, strict=True)
        ):
            shifts[:, k] = _reconcile(np.array(links), value, error, smallest[k])
    shifts[:, 0] -= shifts[:, 3] * middle
    shifts[~np.reshape(links, (-1, channels)).any(axis=0)] = np.nan
    return shifts


def _reconcile(
    links: np.ndarray, differences: np.ndarray, errors: np.ndarray, smallest: float
) -> np.ndarray:
    """Values for the channels that best explain the differences between linked pairs."""
    weights = 1 / np.maximum(errors, smallest / 10) ** 2
    covariance = np.linalg.pinv(links.T * weights @ links, rcond=1e-10, hermitian=True)
    values = covariance @ (links.T * weights @ differences)
    misfit = np.mean(weights * (links @ values - differences) ** 2)
    count, groups = connected_components(links.T @ links != 0)
    for group in range(count):
        values[groups == group] -= np.median(values[groups == group])
    # Pairs that share a channel share its errors, which the covariance does not know.
    error = np.sqrt(2 * np.abs(np.diag(covariance)) * max(misfit, 1))
    return np.where(np.abs(values) > np.maximum(SIGNIFICANCE * error, smallest), values, 0.0)


def displacements(shifts: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The (z, y, x) displacement of each channel at each depth, as (channels, depths, 3)."""
    return shifts[:, None, :3] + np.multiply.outer(np.outer(shifts[:, 3], depths), [1, 0, 0])


def halo(shifts: np.ndarray, depth: int) -> Shape:
    """The (z, y, x) margin that `apply_shifts` needs, in a stack of `depth` slices."""
    reach = np.abs(displacements(np.asarray(shifts), np.array([0, depth - 1]))).max(axis=(0, 1))
    return tuple(math.ceil(voxels) + 1 if voxels else 0 for voxels in reach)


def apply_shifts(image: np.ndarray, shifts: np.ndarray, z_start: int) -> np.ndarray:
    """Align a (c, z, y, x) block whose first slice is `z_start`; edges are continued.

    The result is float32. If `image` is, the result is `image` itself, which is changed.
    """
    image, depths = image.astype(np.float32, copy=False), z_start + np.arange(image.shape[1])
    for c in np.flatnonzero(np.any(shifts, axis=1)):
        z, y, x, growth = shifts[c]
        aligned, taps = np.empty(image.shape[1:], np.float32), _taps(z + growth * depths)
        _interpolate(np.ascontiguousarray(image[c]), taps, _taps(np.array([y, x])), aligned)
        image[c] = aligned
    return image


@compiled()
def _interpolate(volume: np.ndarray, along_z: Taps, in_plane: Taps, out: np.ndarray) -> None:
    (depth, height, width), (steps, weights) = volume.shape, in_plane
    margin = abs(steps[1]) + 3
    plane, padded = np.empty((height, width), np.float32), np.empty(width + 2 * margin, np.float32)
    line, taps = padded[margin:-margin], padded[margin + steps[1] :]
    for k in range(depth):
        _blend(volume.reshape(depth, -1), k + along_z[0][k], along_z[1][k], plane.ravel())
        for j in range(height):
            _blend(plane, j + steps[0], weights[0], line)
            for i in range(margin):
                padded[i], padded[margin + width + i] = line[0], line[-1]
            _weigh(taps, taps[1:], taps[2:], taps[3:], weights[1], out[k, j])


@compiled(_nrt=False)
def _blend(rows: np.ndarray, first: int, weights: np.ndarray, out: np.ndarray) -> None:
    """Of the four `rows` from `first` on; those at the ends are continued."""
    last = len(rows) - 1
    a, b = rows[min(max(first, 0), last)], rows[min(max(first + 1, 0), last)]
    c, d = rows[min(max(first + 2, 0), last)], rows[min(max(first + 3, 0), last)]
    _weigh(a, b, c, d, weights, out)


@compiled(_nrt=False)
def _weigh(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    p, q, r, s = weights[0], weights[1], weights[2], weights[3]
    for i in range(len(out)):
        out[i] = p * a[i] + q * b[i] + r * c[i] + s * d[i]


def _taps(offsets: np.ndarray) -> Taps:
    """Of cubic (Catmull-Rom) interpolation.

    Linear weights would blur shifted channels more than the others, and so tint thin neurites.
    """
    whole, t = np.divmod(offsets, 1)
    u = 1 - t
    weights = (-t * u * u / 2, u + t * u * (1 - 1.5 * t), t + t * u * (1 - 1.5 * u), -t * t * u / 2)
    return whole.astype(np.int64) - 1, np.column_stack(weights).astype(np.float32)
