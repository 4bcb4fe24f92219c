"""A stack's geometry, and its division into blocks with halos."""

import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

Shape = tuple[int, ...]
Region = tuple[slice, ...]
# A pyramid ends at a level with no longer side.
COARSEST_SIDE = 128
# The survey's statistics are of boxes of this shape.
TILE = (32, 64, 64)


@dataclass(frozen=True)
class Block:
    """A box of voxels, `start` to `stop` in (z, y, x), at `index` in its grid's C order."""

    index: int
    start: Shape
    stop: Shape

    @classmethod
    def around(cls, starts: np.ndarray, stops: np.ndarray) -> "Block":
        """The least box that holds one or more with these (n, 3) corners."""
        return cls(0, tuple(starts.min(axis=0).tolist()), tuple(stops.max(axis=0).tolist()))

    @property
    def region(self) -> Region:
        return tuple(map(slice, self.start, self.stop))

    @property
    def shape(self) -> Shape:
        return tuple(b - a for a, b in zip(self.start, self.stop, strict=True))

    def grown(self, halo: int | Sequence[int], limit: Shape) -> "Block":
        """This block with a halo, cut off at the faces of a stack of shape `limit`."""
        halos = [halo] * 3 if isinstance(halo, int) else halo
        start = tuple(max(a - h, 0) for a, h in zip(self.start, halos, strict=True))
        stop = tuple(min(b + h, n) for b, h, n in zip(self.stop, halos, limit, strict=True))
        return Block(self.index, start, stop)

    def common(self, other: "Block") -> "Block":
        """The overlap with another box. If there is none, its shape has a 0."""
        start = tuple(map(max, self.start, other.start))
        return Block(self.index, start, tuple(map(max, start, map(min, self.stop, other.stop))))

    def near(self, starts: np.ndarray, stops: np.ndarray, margin: int) -> "Block | None":
        """A box around all of this one that is within `margin` of boxes with (n, 3) corners."""
        starts, stops = np.clip([starts - margin, stops + margin], self.start, self.stop)
        inside = (stops > starts).all(axis=1)
        return Block.around(starts[inside], stops[inside]) if inside.any() else None

    def shifted(self, step: Shape) -> "Block":
        start, stop = (tuple(map(operator.add, corner, step)) for corner in (self.start, self.stop))
        return Block(self.index, start, stop)

    def finer(self, bins: Shape) -> "Block":
        """The same box on a grid that has `bins` voxels for each of this one's."""
        start, stop = (tuple(map(operator.mul, corner, bins)) for corner in (self.start, self.stop))
        return Block(self.index, start, stop)

    def coarser(self, bins: Shape) -> "Block":
        """The voxels that cover this box, on a grid that has one for each `bins` of this one's."""
        start = tuple(a // side for a, side in zip(self.start, bins, strict=True))
        return Block(self.index, start, Grid(self.stop, bins).counts)

    def within(self, outer: "Block") -> Region:
        """Where this block lies in an array that holds `outer`."""
        corners = zip(self.start, self.stop, outer.start, strict=True)
        return tuple(slice(a - origin, b - origin) for a, b, origin in corners)


@dataclass(frozen=True)
class Grid:
    """Blocks of shape `block` that tile a volume of shape `shape`."""

    shape: Shape
    block: Shape

    @property
    def counts(self) -> Shape:
        return tuple(-(-n // b) for n, b in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Block]:
        return map(self.at, itertools.product(*map(range, self.counts)))

    def __getitem__(self, index: int) -> Block:
        _, rows, columns = self.counts
        z, rest = divmod(int(index), rows * columns)
        return self.at((z, *divmod(rest, columns)))

    def at(self, position: Sequence[int]) -> Block:
        """The block at a (z, y, x) position in the grid."""
        _, rows, columns = self.counts
        start = tuple(int(p) * b for p, b in zip(position, self.block, strict=True))
        stop = tuple(min(a + b, n) for a, b, n in zip(start, self.block, self.shape, strict=True))
        return Block(int((position[0] * rows + position[1]) * columns + position[2]), start, stop)

    def covering(self, start: Iterable[int], stop: Iterable[int]) -> list[Block]:
        """The blocks that overlap the box from `start` to `stop`."""
        sides = zip(start, stop, self.block, self.counts, strict=True)
        spans = [range(max(a // size, 0), min(-(-b // size), n)) for a, b, size, n in sides]
        return [self.at(position) for position in itertools.product(*spans)]

    def touched(self, starts: np.ndarray, stops: np.ndarray) -> set[int]:
        """The indices of the blocks that overlap any of the boxes with these (n, 3) corners."""
        spans = np.unique(np.hstack([starts // self.block, -(-stops // self.block)]), axis=0)
        corners = spans.reshape(-1, 2, 3) * self.block
        return {block.index for box in corners.tolist() for block in self.covering(*box)}


@dataclass(frozen=True)
class Geometry:
    """Where a result's voxels lie. Voxel i is centred on `origin_um + i * voxel_size_um`."""

    shape: Shape
    voxel_size_um: tuple[float, ...]
    origin_um: tuple[float, ...]
    channel_names: tuple[str, ...]
    block: Shape
    # These two are given only if they have been corrected since the labels were made.
    segmented_size_um: tuple[float, ...] = ()
    segmented_origin_um: tuple[float, ...] = ()

    @property
    def as_segmented(self) -> "Geometry":
        """The pyramids and the tables follow this."""
        size_um, origin_um = self.segmented_size_um, self.segmented_origin_um
        if not size_um:
            return self
        return Geometry(self.shape, size_um, origin_um, self.channel_names, self.block)

    @property
    def correction(self) -> np.ndarray:
        """The factors for lengths in the tables along z, y and x."""
        return np.divide(self.voxel_size_um, self.as_segmented.voxel_size_um)

    @property
    def channels(self) -> int:
        return len(self.channel_names)

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.block)


def level_factors(geometry: Geometry) -> list[Shape]:
    """For each level, how many full-size voxels one of its own spans along (z, y, x).

    An axis is halved only while it is among the finest, so levels tend towards cubic voxels.
    """
    levels: list[Shape] = [(1, 1, 1)]
    geometry = geometry.as_segmented
    while max(shape := level_shape(geometry, levels[-1])) > COARSEST_SIDE:
        sizes = [f * size for f, size in zip(levels[-1], geometry.voxel_size_um, strict=True)]
        finest = min(size for size, n in zip(sizes, shape, strict=True) if n > 1)
        halved = [n > 1 and size < 1.5 * finest for size, n in zip(sizes, shape, strict=True)]
        levels.append(tuple(f * (1 + h) for f, h in zip(levels[-1], halved, strict=True)))
    return levels


def level_shape(geometry: Geometry, factors: Shape) -> Shape:
    return tuple(math.ceil(n / f) for n, f in zip(geometry.shape, factors, strict=True))


def default_block(shape: Shape, channels: int) -> Shape:
    """Even blocks that need about 1 GB of working memory.

    The choice depends on the stack alone, never on the machine, so labels do not either.
    """
    # Small stacks are still cut in four, to keep a laptop's cores busy.
    most = min(2**25 // max(channels, 4), max(math.prod(shape) // 3, 2**20))
    counts = [1, 1, 1]
    while math.prod(map(min, block := tuple(map(_side, shape, counts, TILE)), shape)) > most:
        counts[max((2, 1, 0), key=lambda axis: shape[axis] / counts[axis])] += 1
    return block


def _side(length: int, count: int, tile: int) -> int:
    """Whole tiles can be surveyed as they are copied, and multiples of 16 divide into chunks."""
    step = tile if count > 1 else 16 if length > 16 else 1
    return -(-length // (count * step)) * step
