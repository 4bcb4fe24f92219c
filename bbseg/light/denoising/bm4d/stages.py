"""The two passes over the groups: hard thresholding, then Wiener filtering."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbseg.jit import compiled
from bbseg.light.denoising.bm4d.background import Lattice, find_background
from bbseg.light.denoising.bm4d.groups import aggregate, find_mirror, reflect, shrink, transform
from bbseg.light.denoising.bm4d.matching import GROUP, RADIUS, match_blocks, shifts
from bbseg.light.denoising.cube import LANES, SIDE, aligned

STEP = 3  # between reference blocks
COLOURS = 2  # how many colours a group may gather into channels of their own
EMPTY_WEIGHT = 0.5  # of an empty block, relative to a group that keeps only its mean


class Effort(NamedTuple):
    radius: int  # of the search for similar blocks
    group: int  # how many of them are filtered together


THOROUGH = Effort(RADIUS, GROUP)
QUICK = Effort(1, 4)


def filter_stack(image: np.ndarray, origin: Sequence[int], effort: Effort) -> np.ndarray:
    """The estimate of `image`, whose corner is at `origin` (z, y, x) in the whole stack."""
    channels, *shape = image.shape
    if min(shape) < SIDE:
        return _filter_thin(image, origin, effort)
    lattice = tuple(
        np.unique(np.arange(-(start % STEP), n, STEP).clip(0, n - SIDE))
        for start, n in zip(origin, shape, strict=True)
    )
    empty, level = find_background(image, lattice)
    corners = np.ravel_multi_index(np.ix_(*lattice), shape)
    busy = corners[~empty]
    groups, sizes = match_blocks(image, busy, *effort)
    scratch = (
        np.empty(GROUP, np.intp),
        aligned((2, channels, GROUP + 1, LANES)),
        np.empty((min(COLOURS, channels - 1), channels)),
    )
    # Empty blocks give their level, with a weight that is the last channel here.
    flat = np.concatenate([level, np.ones_like(level[:1])]) * empty * (EMPTY_WEIGHT / channels)
    guide, weights = image, np.empty(shape, np.float32)
    for wiener in (False, True):
        sums = np.empty(image.shape, np.float32)
        for values, volume in zip(flat, (*sums, weights), strict=True):
            _spread_blocks(values, lattice, volume)
        _add_groups(
            image, guide, wiener, (busy, groups, sizes, shifts(image)), scratch, sums, weights
        )
        guide = np.divide(sums, weights, out=sums)
    return guide


def _filter_thin(image: np.ndarray, origin: Sequence[int], effort: Effort) -> np.ndarray:
    """Stretch the sides that are thinner than a block, filter, and average the copies."""
    channels, *shape = image.shape
    repeats = [-(-SIDE // n) for n in shape]
    for axis, repeat in enumerate(repeats, 1):
        if repeat > 1:
            image = image.repeat(repeat, axis)
    # Repeating each voxel r times multiplies the noise in the Haar coefficients by √r.
    gain = float(np.prod(repeats)) ** 0.5
    image /= gain
    split = [n for pair in zip(shape, repeats, strict=True) for n in pair]
    return filter_stack(image, origin, effort).reshape(channels, *split).mean((2, 4, 6)) * gain


@compiled()
def _spread_blocks(values: np.ndarray, lattice: Lattice, volume: np.ndarray) -> None:
    """Make each voxel the sum of the `values` of the reference blocks that hold it."""
    corners_z, corners_y, corners_x = lattice
    depth, height, width = volume.shape
    row, plane, deep = np.empty(width, np.float32), np.empty(height * width, np.float32), 0
    slices, rows = volume.reshape(depth, height * width), plane.reshape(height, width)
    for k, z in enumerate(corners_z):
        high = 0
        for j, y in enumerate(corners_y):
            row[:] = 0
            for step in range(SIDE):
                for i in range(len(corners_x)):
                    row[np.uintp(corners_x[i] + step)] += values[k, j, i]
            high = _add(row, rows, y, high)
        deep = _add(plane, slices, z, deep)


@compiled(_nrt=False)
def _add(values: np.ndarray, sums: np.ndarray, first: int, begun: int) -> int:
    """Add to SIDE rows of `sums`, of which only the first `begun` hold anything. Returns that."""
    for at in range(first, first + SIDE):
        out = sums[at]
        if at < begun:
            for i in range(len(out)):
                out[i] += values[i]
        else:
            for i in range(len(out)):
                out[i] = values[i]
    return first + SIDE


@compiled(_nrt=False)
def _add_groups(
    image: np.ndarray,
    guide: np.ndarray,
    wiener: bool,
    matches: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    corners, groups, sizes, steps = matches
    members, spectra, mirrors = scratch
    spectrum, pilot = spectra[0], spectra[1 if wiener else 0]
    for n, corner in enumerate(corners):
        size = np.intp(sizes[n])
        for m in range(size):
            members[m] = corner + steps[groups[n, m]]
        transform(image, members, size, spectrum)
        if wiener:
            transform(guide, members, size, pilot)
        for colour in range(len(mirrors)):
            find_mirror(pilot, colour, mirrors[colour])
            reflect(spectrum, size, mirrors[colour])
            if wiener:
                reflect(pilot, size, mirrors[colour])
        weight = shrink(spectrum, pilot, size, wiener)
        for colour in range(len(mirrors) - 1, -1, -1):
            reflect(spectrum, size, mirrors[colour])
        aggregate(spectrum, members, size, weight, sums, weights)
