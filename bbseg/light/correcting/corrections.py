"""What has been found wrong with a stack's voxels, and reading them with that undone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bbseg.grid import Block, Shape

Reader = Callable[[Block], np.ndarray]
# Lettering has soft edges, so this many pixels around it go too.
FRINGE = 2
# An optical density d is given as this many times 1 + d, up to the most that 8 bits can show.
DENSITY_UNIT, DARKEST = 1000.0, 1 / 256


@dataclass(frozen=True)
class Corrections:
    """In voxels of the box that holds data. The columns of the table `corrections`."""

    overlays: np.ndarray  # (n, 2, 2) the (y, x) start and stop of boxes with something burnt in
    ink: np.ndarray  # (n, c) its value
    white: np.ndarray  # (c,) the bright ground of an absorbing stain, or zeros
    # (c, 2) complex a and b: what belongs at p = x + iy is seen in that channel at p + a + bp.
    placing: np.ndarray
    slices: np.ndarray  # (z, 2) how far each is displaced in y and x, or no rows

    @classmethod
    def none(cls, channels: int) -> "Corrections":
        boxes, ink = np.empty((0, 2, 2), int), np.empty((0, channels))
        placing = np.zeros((channels, 2), complex)
        return cls(boxes, ink, np.zeros(channels), placing, np.empty((0, 2), int))

    def __bool__(self) -> bool:
        return any(column.any() for column in vars(self).values())

    def read(self, raw: Reader, box: Block, shape: Shape) -> np.ndarray:
        """The (c, z, y, x) voxels in `box`, given those of a stack of this `shape`.

        Only whole pixels are moved, which leaves the noise as it is. NaN is no data.
        """
        if not self:
            return raw(box)
        depths = range(box.start[0], box.stop[0])
        moves = self.slices[depths] if len(self.slices) else np.zeros((len(depths), 2), int)
        places = [displaced(row, box.start[1:], box.shape[1:]) for row in self.placing]
        low = np.min([p.min(axis=(1, 2)) for p in places], axis=0) + moves.min(axis=0)
        high = np.max([p.max(axis=(1, 2)) for p in places], axis=0) + moves.max(axis=0) + 1
        low, high = (low - FRINGE).tolist(), (high + FRINGE).tolist()
        wanted = Block(0, (box.start[0], *low), (box.stop[0], *high))
        held = wanted.common(Block(0, (0, 0, 0), shape))
        image = np.full((len(self.white), *wanted.shape), np.nan, np.float32)
        if all(held.shape):
            image[:, *held.within(wanted)] = self.plain(raw(held), held)
        found = np.empty((len(image), *box.shape), np.float32)
        for channel, (y, x) in enumerate(places):
            flat = (y - wanted.start[1]) * wanted.shape[2] + x - wanted.start[2]
            for z, (down, across) in enumerate(moves):
                found[channel, z] = image[channel, z].take(flat + down * wanted.shape[2] + across)
        return found

    def plain(self, voxels: np.ndarray, box: Block) -> np.ndarray:
        """The `voxels` of `box` as fluorescence, without overlays. Nothing is moved."""
        image = voxels.astype(np.float32)
        for (start, stop), ink in zip(self.overlays.tolist(), self.ink, strict=True):
            common = box.common(Block(0, (box.start[0], *start), (box.stop[0], *stop)))
            if (part := image[:, *common.within(box)]).size:
                drawn = (np.moveaxis(part, 0, -1) == ink).all(axis=-1)
                part[:, ndimage.maximum_filter(drawn, (1, *[2 * FRINGE + 1] * 2))] = np.nan
        if self.white.any():
            passed = image / self.white.clip(1e-30).astype(np.float32)[:, None, None, None]
            passed[:, ~image.any(axis=0)] = np.nan  # padding
            image = DENSITY_UNIT * (1 - np.log(passed.clip(DARKEST)))
        return image

    def shifts(self, shape: Shape) -> np.ndarray:
        """Each channel's x + iy in the middle of a stack of this shape."""
        return np.asarray(self.placing @ [1, complex(shape[2] - 1, shape[1] - 1) / 2])

    def described(self, names: Sequence[str], shape: Shape) -> Iterator[str]:
        """What is wrong, as a clause for each fault."""
        if len(self.overlays):
            yield "A scale bar is burnt into the image"
        if self.white.any():
            yield "The neurons are dark on a bright ground"
        if len(self.slices):
            yield f"The slices jitter by {self.slices.std():.1f} pixels"
        for name, shift, b in zip(names, self.shifts(shape), self.placing[:, 1], strict=True):
            if shift or b:
                said = f"Channel '{name}' lies {shift.imag:+z.1f} and {shift.real:+z.1f} pixels off"
                degrees, times = np.angle(1 + b, deg=True), abs(1 + b)
                turn = f", is turned by {degrees:+z.2f}° and magnified {times:.3f} times"
                yield f"{said} in y and x{turn * bool(b)}"


def displaced(placing: np.ndarray, corner: Shape, shape: Shape) -> np.ndarray:
    """The (2, y, x) pixels at which a channel shows those of a rectangle."""
    y, x = np.indices(shape) + np.reshape(corner, (2, 1, 1))
    place = placing[0] + (1 + placing[1]) * (x + 1j * y)
    return np.rint([place.imag, place.real]).astype(int)
