"""What every reader returns: an image as its file describes it."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape

Sizes = tuple[float | None, ...]
Pixels = Callable[[Region], np.ndarray]

NO_ORIGIN = (0.0, 0.0, 0.0)
NO_UNIT = "The voxel size has no unit; assuming µm. Set it with --voxel-size Z,Y,X."


@dataclass(frozen=True)
class Image:
    """One scene or array, in the file's own axis order.

    `axes` has a letter for each dimension: T, C, Z, Y, X, S for the samples of an RGB pixel, P for
    stage positions, E for wavelengths, O for whatever else the file names, Q where it does not say,
    N for whole stacks in files of their own, or - for a spare one of length 1. `pixels` takes a
    slice with explicit bounds for each dimension; it must be picklable, and open the file itself.
    """

    axes: str
    shape: Shape
    dtype: np.dtype
    chunk: Shape  # the least that is decoded at once
    pixels: Pixels
    paths: tuple[str, ...]
    name: str = ""
    voxel_size_um: Sizes = (None, None, None)
    # Where the first voxel's centre lies. A file gives it in µm or in voxels, or for each of P.
    origin_um: Sizes = NO_ORIGIN
    origin_voxels: Sizes = NO_ORIGIN
    positions_um: tuple[Sizes, ...] = ()
    channel_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_spectral: bool = False  # whether the channels are the bands of a wavelength scan
    reference_channels: tuple[int, ...] = ()  # counterstains, which are read only on request
    other_axis: str = ""  # what O counts
    # Which planes the file holds, along the first axes, or None for all. No others are asked for.
    recorded: np.ndarray | None = field(default=None, compare=False)
    indices: "Image | None" = None  # the numbers as stored, if a palette makes colours of them
    refusal: str = ""  # why this scene cannot be read, though others in its file may be

    def outline(self) -> str:
        """Axes, shape and type, without the named axes of length 1."""
        if self.refusal:
            return "unreadable"
        sides = zip(self.axes, self.shape, strict=True)
        shown = [(axis, str(n)) for axis, n in sides if n != 1 or axis in "QYX"]
        axes, shape = "".join(axis for axis, _ in shown), "×".join(n for _, n in shown)
        return f"{axes} {shape} {self.dtype.name}"


def unreadable(name: str, reason: BbsegError | str) -> Image:
    """Keeps the place of a scene that cannot be read, so that the others keep their numbers."""
    nothing = np.empty((0, 0))
    return Image(
        "YX", (0, 0), nothing.dtype, (1, 1), nothing.__getitem__, (), name, refusal=str(reason)
    )


def lossy(codec: str) -> str:
    return (
        f"The voxels are compressed with {codec}, which is mostly lossy. Its artefacts can pass "
        "for dim neurites and change colours: use the original stack if you have it."
    )


def extent(region: Region) -> Shape:
    return tuple(side.stop - side.start for side in region)


def places(region: Region, leading: int) -> Iterator[tuple[Shape, Shape]]:
    """Each index of the `leading` axes, as counted within `region` and in the whole image."""
    spans = [range(side.start, side.stop) for side in region[:leading]]
    return zip(np.ndindex(extent(region[:leading])), itertools.product(*spans), strict=True)


def gather(
    region: Region, leading: int, dtype: np.dtype, part: Callable[[Shape, Region], np.ndarray]
) -> np.ndarray:
    """Fill `region` from `part(index, rest)`, called for each index of the `leading` axes."""
    out = np.empty(extent(region), dtype)
    for place, index in places(region, leading):
        out[place] = part(index, region[leading:])
    return out


@dataclass(frozen=True)
class Stacked:
    """The pixels of several images of one shape, by their index along new first axes."""

    parts: dict[Shape, Pixels]
    dtype: np.dtype

    @classmethod
    def of(cls, parts: Iterable[Pixels], dtype: np.dtype) -> "Stacked":
        return cls({(number,): part for number, part in enumerate(parts)}, dtype)

    def __call__(self, region: Region) -> np.ndarray:
        leading = len(next(iter(self.parts)))
        return gather(region, leading, self.dtype, lambda index, rest: self.parts[index](rest))
