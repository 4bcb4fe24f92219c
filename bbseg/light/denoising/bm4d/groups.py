"""What is done to one group of similar blocks: transform, turn the colours, shrink, put back.

A group's spectrum is an array (channel, member, lane), of which `size` members are in use.
"""

import numpy as np

from bbseg.jit import compiled
from bbseg.light.denoising.bm4d.matching import GROUP
from bbseg.light.denoising.cube import (
    LANES,
    cut,
    deposit,
    haar,
    inverse_haar,
    load,
    store,
    total,
    zeros,
)

# The step between channels in a flattened spectrum. Without the spare member they would lie 4 KiB
# apart, and compete for the same places in the processor's cache.
CHANNEL = (GROUP + 1) * LANES
LEVELS = GROUP.bit_length() - 1
DETAIL = (np.arange(LANES) > 0).astype(np.float32)  # every lane but the block's mean
# The hard threshold and the Wiener filter's noise variance. The group's main colour is treated
# gently so that thin neurites keep their brightness; the other colours are mostly noise.
MAIN_SHRINKAGE = 2.5, 0.6
OTHER_SHRINKAGE = 3.0, 1.0
POWER_ITERATIONS = 2

# Nothing here allocates or is called from Python: skip reference counts and wrappers.
_inner = compiled(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_inner
def _mix_members(spectrum: np.ndarray, channel: int, size: int, level: int) -> None:
    """One level of the Haar transform across the group; it is its own inverse."""
    gap = LANES << level
    for pair in range(size >> (level + 1)):
        first = channel * CHANNEL + 2 * pair * gap
        a, b = load(spectrum, first), load(spectrum, first + gap)
        store(spectrum, first, (a + b) * 0.5**0.5)
        store(spectrum, first + gap, (a - b) * 0.5**0.5)


@_inner
def transform(image: np.ndarray, members: np.ndarray, size: int, spectrum: np.ndarray) -> None:
    """Fill `spectrum` with the 4-D Haar transform of the blocks at `members`."""
    for c in range(len(image)):
        start = c * (image.size // len(image))
        for m in range(size):
            store(spectrum, c * CHANNEL + m * LANES, haar(cut(image, start + members[m])))
        for level in range(LEVELS):
            _mix_members(spectrum, c, size, level)


@_inner
def aggregate(
    spectrum: np.ndarray,
    members: np.ndarray,
    size: int,
    weight: float,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Undo `transform` and add each block to the weighted mean at its place."""
    for c in range(len(sums)):
        for level in range(LEVELS - 1, -1, -1):
            _mix_members(spectrum, c, size, level)
    # Members overlap, and reading what has only just been written in other bounds stalls.
    for m in range(size):
        for c in range(len(sums)):
            block = inverse_haar(load(spectrum, c * CHANNEL + m * LANES))
            deposit(sums, c * weights.size + members[m], block * weight)
        deposit(weights, members[m], zeros() + weight)


@_inner
def find_mirror(spectrum: np.ndarray, first: int, mirror: np.ndarray) -> None:
    """The reflection that moves the main colour of the channels from `first` on into `first`.

    Unlike a full rotation, finding and applying it costs time linear in the channels.
    """
    channels = len(spectrum)
    for c in range(channels):
        mirror[c] = c >= first
    for _ in range(POWER_ITERATIONS):
        pattern = zeros()
        for c in range(first, channels):
            pattern = pattern + load(spectrum, c * CHANNEL) * mirror[c]
        pattern = pattern * load(DETAIL, 0)  # a constant offset is not a colour
        squares = 1e-60
        for c in range(first, channels):
            mirror[c] = total(load(spectrum, c * CHANNEL) * pattern)
            squares += mirror[c] * mirror[c]
        for c in range(first, channels):
            mirror[c] /= np.sqrt(squares)
    mirror[first] += 1 if mirror[first] >= 0 else -1
    squares = 0.0
    for c in range(first, channels):
        squares += mirror[c] * mirror[c]
    for c in range(first, channels):
        mirror[c] *= np.sqrt(2 / squares)


@_inner
def reflect(spectrum: np.ndarray, size: int, mirror: np.ndarray) -> None:
    """Apply a reflection from `find_mirror`; it is its own inverse."""
    for m in range(size):
        along = zeros()
        for c in range(len(spectrum)):
            along = along + load(spectrum, c * CHANNEL + m * LANES) * mirror[c]
        for c in range(len(spectrum)):
            at = c * CHANNEL + m * LANES
            store(spectrum, at, load(spectrum, at) - along * mirror[c])


@_inner
def shrink(spectrum: np.ndarray, guide: np.ndarray, size: int, wiener: bool) -> float:
    """Shrink `spectrum` where `guide` is weak. The result is 1 over the noise energy left."""
    kept = zeros()
    for c in range(len(spectrum)):
        threshold, noise = MAIN_SHRINKAGE if c == 0 else OTHER_SHRINKAGE
        mean = spectrum[c, 0, 0]  # never shrunk, so that an offset changes nothing
        for m in range(size):
            at = c * CHANNEL + m * LANES
            power = load(guide, at) * load(guide, at)
            gain = power / (power + noise) if wiener else power > threshold * threshold
            if m == 0:
                gain = gain * load(DETAIL, 0)
            store(spectrum, at, load(spectrum, at) * gain)
            kept = kept + gain * gain
        spectrum[c, 0, 0] = mean
    return 1 / (len(spectrum) + total(kept))
