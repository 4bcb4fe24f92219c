"""Reading many small tiles of a stack without decoding a storage chunk again for each."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from bbseg.grid import Block, Region, Shape


def read_tiles(
    read: Callable[[Region], np.ndarray], tiles: Sequence[Block], block: Shape
) -> list[np.ndarray]:
    """`read(tile.region)` for each tile, with one read for all that start in the same block."""
    together = defaultdict(list)
    for number, tile in enumerate(tiles):
        together[tuple(np.floor_divide(tile.start, block))].append(number)
    found: dict[int, np.ndarray] = {}
    for numbers in together.values():
        corners = np.array([(tiles[number].start, tiles[number].stop) for number in numbers])
        box = Block.around(corners[:, 0], corners[:, 1])
        voxels = read(box.region)
        found |= {number: voxels[:, *tiles[number].within(box)].copy() for number in numbers}
    return [found[number] for number in range(len(tiles))]
