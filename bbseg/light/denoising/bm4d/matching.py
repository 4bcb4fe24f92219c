"""Group each reference block with the nearby blocks that are most like it in all channels."""

import numpy as np

from bbseg.jit import compiled
from bbseg.light.denoising.cube import (
    LANES,
    SIDE,
    aligned,
    cut,
    insert_sorted,
    load,
    store,
    total,
    zeros,
)

GROUP = 16  # the most blocks in a group; a power of two
RADIUS = 2  # the furthest that a member may lie from its reference block, along each axis
WINDOW = 2 * RADIUS + 1
SHIFT_BITS = 2 ** (WINDOW**3).bit_length() - 1
# A place that no candidate wins, because distances overflowed, names the reference block.
FARTHEST = np.int32(np.float32(1e38).view(np.int32) & ~SHIFT_BITS | WINDOW**3 // 2).view(np.float32)


def match_blocks(
    image: np.ndarray, corners: np.ndarray, radius: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's members, best first, as indices into `shifts`, and how many of them to use.

    `corners` are the reference blocks' flat positions in one channel. Members lie within `radius`
    of them, and there are at `most` so many, a power of two.
    """
    groups = np.empty((len(corners), GROUP), np.uint8)
    sizes = np.empty(len(corners), np.uint8)
    scratch = aligned((len(image), LANES))
    _match(image, corners, radius, most, scratch, scratch.view(np.int32), groups, sizes)
    return groups, sizes


def shifts(image: np.ndarray) -> np.ndarray:
    """The flat step from a reference block to each place in its search window."""
    height, width = image.shape[-2:]
    return (height * width, width, 1) @ (np.indices([WINDOW] * 3).reshape(3, -1) - RADIUS)


@compiled()
def _match(
    image: np.ndarray,
    corners: np.ndarray,
    radius: int,
    most: int,
    scratch: np.ndarray,
    scratch_bits: np.ndarray,
    groups: np.ndarray,
    sizes: np.ndarray,
) -> None:
    channels, depth, height, width = image.shape
    voxels = depth * height * width
    for n, own in enumerate(corners):
        z, y, x = own // (height * width), own // width % height, own % width
        for c in range(channels):
            store(scratch, c * LANES, cut(image, c * voxels + own))
        nearest = zeros() + FARTHEST
        count = 0
        for dz in range(max(-radius, -z), min(radius, depth - SIDE - z) + 1):
            for dy in range(max(-radius, -y), min(radius, height - SIDE - y) + 1):
                for dx in range(max(-radius, -x), min(radius, width - SIDE - x) + 1):
                    corner = own + (dz * height + dy) * width + dx
                    squares = zeros()
                    for c in range(channels):
                        difference = cut(image, c * voxels + corner) - load(scratch, c * LANES)
                        squares = squares + difference * difference
                    # The reference block leads even among equals, so every voxel is covered.
                    distance = np.float32(total(squares) + (1 if corner == own else 2))
                    # The shift rides through the sort in the distance's lowest bits.
                    shift = ((dz + RADIUS) * WINDOW + dy + RADIUS) * WINDOW + dx + RADIUS
                    bits = np.int32(distance.view(np.int32) & ~SHIFT_BITS | shift)
                    nearest = insert_sorted(nearest, bits.view(np.float32))
                    count += 1
        store(scratch, 0, nearest)
        size = most
        while size > count:
            size //= 2
        sizes[n] = size
        for m in range(size):
            groups[n, m] = scratch_bits[0, m] & SHIFT_BITS
