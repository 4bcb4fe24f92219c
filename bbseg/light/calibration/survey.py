"""Robust statistics of small parts of a stack, from which its background and noise follow.

A *patch* lies in one slice, so that the background may step from slice to slice. A *cell* is a
box of 32 patches. Voxels that are not finite, and zeros in a cell with a whole patch of zeros,
are no data and enter no statistic. So are constant patches, unless rounding has flattened them.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from bbseg.grid import TILE
from bbseg.jit import compiled
from bbseg.kernels.binning import for_kernels
from bbseg.light.calibration.tiles import boxes

PATCH = (1, 8, 8)
CELL = (8, 16, 16)
FEWEST_SAMPLES = 8
# The quantiles of a normal distribution at 1.5 and 0.5 deviations below its mean, and above.
QUANTILES = (0.067, 0.309, 0.691, 0.933)
# So far from a share, its quantiles are averaged.
NEAR_SHARES = np.linspace(-0.15, 0.15, 13)
# In grey levels: rounding makes terraces of a smooth background, which have no fine detail.
# Roughness up to this is theirs, and no texture.
TERRACES = 0.74
# A flat area is a terrace if this share of its rim is one grey level away.
GENTLE_RIM = 0.4


@dataclass(frozen=True)
class Cells:
    """Columns of shape (c, ...), NaN where a cell has too little data, in the input's units."""

    level: np.ndarray  # its background
    # The deviation of white noise that would be as rough as its darker 2×2×2 boxes. This is the
    # noise itself if that is white, and grows with texture and with smoothing or compression.
    roughness: np.ndarray
    grain: np.ndarray  # the deviation of its finest detail
    skew: np.ndarray  # the spread of its brighter boxes over that of its darker ones
    peak: np.ndarray  # its brightest box, above the level
    data: np.ndarray  # the share of it that is neither missing nor constant
    fill: np.ndarray  # the value of its constant patches
    # Medians over the cells of its tile, which an object in the cell does not raise.
    usual_level: np.ndarray
    usual_roughness: np.ndarray
    usual_grain: np.ndarray

    def table(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def chosen(self, mask: np.ndarray) -> "Cells":
        """The cells in `mask`, as (c, n) columns."""
        return Cells(**{name: column[:, mask] for name, column in self.table().items()})

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        tables = [part.table() for part in parts]
        return cls(**{name: np.hstack([table[name] for table in tables]) for name in tables[0]})


def survey(image: np.ndarray) -> tuple[np.ndarray, Cells]:
    """The dark level of each patch of a (c, z, y, x) image, NaN without data, and its cells."""
    found = [_survey_channel(for_kernels(channel)) for channel in image]
    levels, *columns = (np.stack(column).astype(np.float32) for column in zip(*found, strict=True))
    columns += [_tile_medians(column) for column in columns[:3]]
    depth, height, width = image.shape[1:]
    return levels[:, :depth, : -(-height // PATCH[1]), : -(-width // PATCH[2])], Cells(*columns)


def quantiles(values: np.ndarray, shares: tuple[float, ...], fewest: int = 1) -> np.ndarray:
    """(len(shares), ...) quantiles along the last axis, of the values that are not NaN."""
    ranked = np.sort(values, axis=-1)
    rows = np.ascontiguousarray(ranked).reshape(math.prod(values.shape[:-1]), values.shape[-1])
    found = _ranked_at(rows, np.array(shares, float), fewest)
    return np.asarray(found).reshape(len(shares), *values.shape[:-1])


def around_quantile(values: np.ndarray, share: float) -> np.ndarray:
    """The mean of the `quantiles` near one. That one alone moves in steps, as grey levels do."""
    return np.asarray(quantiles(values, tuple(share + NEAR_SHARES)).mean(axis=0))


@compiled()
def _ranked_at(rows: np.ndarray, shares: np.ndarray, fewest: int) -> np.ndarray:
    found = np.empty((len(shares), len(rows)), rows.dtype)
    for n in range(len(rows)):
        count = 0
        for i in range(rows.shape[1]):
            count += not np.isnan(rows[n, i])
        for k in range(len(shares)):
            found[k, n] = rows[n, round(shares[k] * (count - 1))] if count >= fewest else np.nan
    return found


def _tile_medians(column: np.ndarray) -> np.ndarray:
    sides = tuple(np.floor_divide(TILE, CELL).tolist())
    short = [(0, -n % side) for n, side in zip(column.shape[1:], sides, strict=True)]
    medians = around_quantile(
        boxes(np.pad(column, [(0, 0), *short], constant_values=np.nan), sides), 0.5
    )
    return np.asarray(
        medians[
            :, *np.ix_(*(np.arange(n) // s for n, s in zip(column.shape[1:], sides, strict=True)))
        ]
    )


def _survey_channel(channel: np.ndarray) -> tuple[np.ndarray, ...]:
    counts = tuple(-(-n // side) for n, side in zip(channel.shape, CELL, strict=True))
    # The means of 2×2 voxels, by cell, slice, patch and place in the patch.
    quads = np.full((*counts, 8, 4, 16), np.nan, np.float32)
    details = np.full((*counts, 128), np.nan, np.float32)
    constants = np.full((*counts, 8, 4), np.nan, np.float32)
    data, steps = np.zeros((2, *counts), np.float32)
    _gather(channel, quads, details, constants, data, steps)

    (dark,) = quantiles(quads, QUANTILES[1:2], fewest=2)
    # Less each slice's own level, so that steps between slices do not pass for noise.
    (by_slice,) = quantiles(dark, (0.5,))
    quads -= by_slice[..., None, None]
    paired = channel.shape[0] > 1
    means = (quads[..., ::2, :, :] + quads[..., 1::2, :, :]) / 2 if paired else quads
    darkest, darker, brighter, brightest, peak = quantiles(
        means.reshape(*counts, -1), (*QUANTILES, 1), FEWEST_SAMPLES
    )
    spread = darker - darkest
    middle = darker + spread / 2
    skew = (brightest - brighter) / np.maximum(spread, 1e-30)
    (level,) = quantiles(by_slice, (0.5,))
    (grain,) = quantiles(details, (0.5,), FEWEST_SAMPLES)
    (fill,) = quantiles(constants.reshape(*counts, -1), (0.5,))
    roughness = spread * (8 if paired else 4) ** 0.5
    grain = np.where(grain == 0, np.fmin(roughness, TERRACES * steps), grain / 0.6745)
    dark = np.where(np.isnan(dark) & (constants != 0), constants, dark)
    levels = dark.reshape(*counts, 8, 2, 2).transpose(0, 3, 1, 4, 2, 5)
    return (
        levels.reshape(8 * counts[0], 2 * counts[1], 2 * counts[2]),
        level + middle,
        roughness,
        grain,
        skew.clip(max=100),
        peak - middle,
        data,
        fill,
    )


@compiled()
def _gather(
    channel: np.ndarray,
    quads: np.ndarray,
    details: np.ndarray,
    constants: np.ndarray,
    data: np.ndarray,
    steps: np.ndarray,
) -> None:
    # A row of cells at a time is brought into the processor's cache, in the order of its memory.
    row = np.empty((8, 16, channel.shape[2]), np.float32)
    for cell in np.ndindex(data.shape):
        z, y, x = 8 * cell[0], 16 * cell[1], 16 * cell[2]
        depth, height = min(len(channel) - z, 8), min(channel.shape[1] - y, 16)
        for k, j in np.ndindex(depth * (x == 0), height):
            source, target = channel[z + k, y + j], row[k, j]
            for i in range(len(source)):
                target[i] = source[i]
        voxels = row[:depth, :height, x : x + 16]
        constant, means, detail = constants[cell], quads[cell], details[cell]
        zero_is_missing = _find_constants(voxels, constant)
        flat, low, high = 0, np.inf, -np.inf
        for value in constant.flat:
            if not np.isnan(value):
                flat, low, high = flat + 1, min(low, value), max(high, value)
        if flat == constant.size and low == high:
            continue
        if flat and _is_terrace(voxels, np.float32(low)):
            constant[:], zero_is_missing = np.nan, False
        data[cell], steps[cell] = _quads(voxels, constant, zero_is_missing, means, detail)


@compiled(_nrt=False)
def _quads(
    voxels: np.ndarray,
    constant: np.ndarray,
    zero_is_missing: bool,
    means: np.ndarray,
    detail: np.ndarray,
) -> tuple[float, float]:
    """Fill in a cell's `means` and `detail`. Returns its share of data, and its least step."""
    depth, high, wide = len(voxels), voxels.shape[1] // 2, voxels.shape[2] // 2
    used, step = 0, np.float32(np.inf)
    for k in range(depth):
        for j in range(high):
            upper, lower = voxels[k, 2 * j], voxels[k, 2 * j + 1]
            for i in range(wide):
                patch = (j >> 2) * 2 + (i >> 2)
                a, b, c, d = upper[2 * i], upper[2 * i + 1], lower[2 * i], lower[2 * i + 1]
                missing = zero_is_missing & ((a == 0) | (b == 0) | (c == 0) | (d == 0))
                if np.isnan(constant[k, patch]) & np.isfinite(a + b + c + d) & (not missing):
                    used += 1
                    means[k, patch, (j & 3) * 4 + (i & 3)] = (a + b + c + d) * np.float32(0.25)
                    detail[k * 16 + (j >> 1) * 4 + (i >> 1)] = abs(a - b - c + d) * np.float32(0.5)
                    step = min(step, abs(a - d) if a != d else np.float32(np.inf))
    return used / max(depth * high * wide, 1), float(step) if np.isfinite(step) else 0.0


@compiled()
def _is_terrace(voxels: np.ndarray, value: float) -> bool:
    """Whether the areas of this value run out gently. A mask or padding ends in a cliff."""
    nearest = second = np.inf
    for voxel in voxels.flat:
        apart = abs(voxel - value)
        if 0 < apart < nearest:
            nearest, second = apart, nearest
        elif nearest < apart < second:
            second = apart
    rim = gentle = 0
    for k, j, i in np.ndindex(len(voxels), voxels.shape[1] - 1, voxels.shape[2] - 1):
        a, b = voxels[k, j, i], voxels[k, j + 1, i + 1]
        if (a == value) != (b == value):
            rim, gentle = rim + 1, gentle + (abs(a - b) < 1.1 * nearest)
    return gentle > GENTLE_RIM * rim and second > 1.9 * nearest


@compiled(_nrt=False)
def _find_constants(voxels: np.ndarray, constant: np.ndarray) -> bool:
    """Note the value of each patch that has only one. Returns whether any is all zeros."""
    zeros = False
    for k in range(len(voxels)):
        for patch in range(4):
            y, x = patch // 2 * 8, patch % 2 * 8
            values = voxels[k, y : y + 8, x : x + 8]
            # A sliver at the stack's edge may be constant by chance.
            if values.size >= 32 and _is_constant(values):
                constant[k, patch] = values[0, 0]
                zeros |= values[0, 0] == 0
    return zeros


@compiled(_nrt=False)
def _is_constant(values: np.ndarray) -> bool:
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            if values[j, i] != values[0, 0]:
                return False
    return bool(np.isfinite(values[0, 0]))
