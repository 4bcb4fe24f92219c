"""One group of similar blocks: matching, the transform, and shrinkage.

A group's spectrum is an array (channel, member, lane). Nothing here allocates, so the functions
are compiled without reference counting, which would cost more than their arithmetic.
"""

import numpy as np

from bbseg.jit import compiled
from bbseg.voxels.bm4d.cube import (
    LANES,
    SIDE,
    cut,
    deposit,
    haar,
    inverse_haar,
    load,
    store,
    total,
    zeros,
)

GROUP = 16  # most blocks in a group; a power of two
CHANNEL = GROUP * LANES  # the distance between channels in a flattened spectrum
DETAIL = (np.arange(LANES) > 0).astype(np.float32)  # every lane but the block's mean

kernel = compiled(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@kernel
def match(guide, z, y, x, limit, members, distances, spectrum, p):
    channels, depth, height, width = guide.shape
    voxels = depth * height * width
    own = (z * height + y) * width + x
    for c in range(channels):
        store(spectrum, c * LANES, cut(guide, c * voxels + own))
    members[0], distances[0] = own, -1
    count = 1
    rz, r = int(p[0]), int(p[1])
    for k in range(max(z - rz, 0), min(z + rz, depth - SIDE) + 1):
        for j in range(max(y - r, 0), min(y + r, height - SIDE) + 1):
            for i in range(max(x - r, 0), min(x + r, width - SIDE) + 1):
                corner = (k * height + j) * width + i
                squares = zeros()
                for c in range(channels):
                    difference = cut(guide, c * voxels + corner) - load(spectrum, c * LANES)
                    squares = squares + difference * difference
                distance = total(squares)
                if distance < limit and corner != own:
                    slot = min(count, GROUP - 1)
                    count = slot + 1
                    while distances[slot - 1] > distance:
                        members[slot], distances[slot] = members[slot - 1], distances[slot - 1]
                        slot -= 1
                    members[slot], distances[slot] = corner, distance
                    if count == GROUP:
                        limit = distances[GROUP - 1]
    while count & (count - 1):
        count -= 1
    return count


@kernel
def _mix_members(spectrum, start, size, gap):
    """One level of the Haar transform across the group; its own inverse."""
    for pair in range(size // (2 * gap)):
        first = start + 2 * pair * gap * LANES
        a, b = load(spectrum, first), load(spectrum, first + gap * LANES)
        store(spectrum, first, (a + b) * 0.5**0.5)
        store(spectrum, first + gap * LANES, (a - b) * 0.5**0.5)


@kernel
def transform(image, members, size, spectrum):
    for c in range(len(image)):
        start = c * (image.size // len(image))
        for m in range(size):
            store(spectrum, c * CHANNEL + m * LANES, haar(cut(image, start + members[m])))
        gap = 1
        while gap < size:
            _mix_members(spectrum, c * CHANNEL, size, gap)
            gap *= 2


@kernel
def aggregate(spectrum, members, size, weight, sums, weights):
    for c in range(len(sums)):
        gap = size // 2
        while gap:
            _mix_members(spectrum, c * CHANNEL, size, gap)
            gap //= 2
        for m in range(size):
            block = inverse_haar(load(spectrum, c * CHANNEL + m * LANES))
            deposit(sums, c * weights.size + members[m], block * weight)
    for m in range(size):
        deposit(weights, members[m], zeros() + weight)


@kernel
def find_mirror(spectrum, first, size, mirror, p):
    channels = len(spectrum)
    for c in range(channels):
        mirror[c] = c >= first
    for _ in range(int(p[7])):
        shape = zeros()
        for c in range(first, channels):
            shape = shape + load(spectrum, c * CHANNEL) * mirror[c]
        shape = shape * load(DETAIL, 0)
        norm = 1e-60
        for c in range(first, channels):
            mirror[c] = total(load(spectrum, c * CHANNEL) * shape)
            norm += mirror[c] ** 2
        for c in range(first, channels):
            mirror[c] /= np.sqrt(norm)
    mirror[first] += 1 if mirror[first] >= 0 else -1
    norm = 0.0
    for c in range(first, channels):
        norm += mirror[c] ** 2
    for c in range(first, channels):
        mirror[c] *= np.sqrt(2 / norm)


@kernel
def reflect(spectrum, size, mirror):
    for m in range(size):
        along = zeros()
        for c in range(len(spectrum)):
            along = along + load(spectrum, c * CHANNEL + m * LANES) * mirror[c]
        for c in range(len(spectrum)):
            at = c * CHANNEL + m * LANES
            store(spectrum, at, load(spectrum, at) - along * mirror[c])


@kernel
def shrink(spectrum, guide, size, wiener, p):
    kept = zeros()
    for c in range(len(spectrum)):
        mean = spectrum[c, 0, 0]
        for m in range(size):
            at = c * CHANNEL + m * LANES
            power = load(guide, at) * load(guide, at)
            if wiener:
                gain = power / (power + (p[5] if c == 0 else p[8]))
            else:
                gain = power > (p[2] if c == 0 else p[3]) ** 2
            if m == 0:
                gain = gain * load(DETAIL, 0)
            store(spectrum, at, load(spectrum, at) * gain)
            kept = kept + gain * gain
        spectrum[c, 0, 0] = mean
    return 1 / (len(spectrum) + total(kept))
