"""What every reader returns: an image as its file describes it."""

import importlib
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape

Sizes = tuple[float | None, ...]

_MOST_POSITIONS = 100_000


@dataclass(frozen=True)
class Image:
    """One scene or array, in the file's own axis order.

    `axes` has a letter for each dimension: T, C, Z, Y, X, S for the samples of an RGB pixel, P for
    stage positions, Q where the file does not say, or - for a spare one of length 1. `pixels` takes
    a slice with explicit bounds for each dimension; it must be picklable, and open the file itself.
    """

    axes: str
    shape: Shape
    dtype: np.dtype
    chunk: Shape  # the least that is decoded at once
    pixels: Callable[[Region], np.ndarray]
    paths: tuple[str, ...]
    name: str = ""
    voxel_size_um: Sizes = (None, None, None)
    origin_um: tuple[float, ...] = (0.0, 0.0, 0.0)
    channel_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def outline(self) -> str:
        """Axes, shape and type, without the named axes of length 1."""
        sides = zip(self.axes, self.shape, strict=True)
        shown = [(axis, str(n)) for axis, n in sides if n != 1 or axis in "QYX"]
        axes, shape = "".join(axis for axis, _ in shown), "×".join(n for _, n in shown)
        return f"{axes} {shape} {self.dtype.name}"


def extent(region: Region) -> Shape:
    return tuple(side.stop - side.start for side in region)


def gather(
    region: Region, leading: int, dtype: np.dtype, part: Callable[[Shape, Region], np.ndarray]
) -> np.ndarray:
    """Fill `region` from `part(index, rest)`, called for each index of the `leading` axes."""
    out = np.empty(extent(region), dtype)
    spans = [range(side.start, side.stop) for side in region[:leading]]
    for place, index in zip(
        np.ndindex(out.shape[:leading]), itertools.product(*spans), strict=True
    ):
        out[place] = part(index, region[leading:])
    return out


def optional_library(name: str, path: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise BbsegError(
            f"Reading {path} needs the {package} package. Run `pip install {package}`, "
            'or `pip install ".[formats]"` in the bbseg checkout for every format.'
        ) from error


def damaged(path: str, reason: str) -> BbsegError:
    return BbsegError(
        f"Cannot read {path}: {reason.rstrip('.')}. "
        "The file may be truncated or corrupt: copy or export it again."
    )


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Name the file in whatever a reader library raises; each has its own kinds of exception."""
    try:
        yield
    except BbsegError:
        raise
    except FileNotFoundError as error:
        raise BbsegError(f"Cannot read {path}: {error.filename or error} is missing.") from error
    except PermissionError as error:
        raise BbsegError(f"Cannot read {path}: permission denied.") from error
    except Exception as error:
        raise damaged(path, str(error)[:300] or type(error).__name__) from error


@dataclass(frozen=True)
class Stacked:
    """The pixels of several images of one shape, along a new first axis."""

    parts: tuple[Callable[[Region], np.ndarray], ...]
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        return gather(region, 1, self.dtype, lambda index, rest: self.parts[index[0]](rest))


@dataclass(frozen=True)
class _Position:
    pixels: Callable[[Region], np.ndarray]
    axis: int
    index: int

    def __call__(self, region: Region) -> np.ndarray:
        key = (*region[: self.axis], slice(self.index, self.index + 1), *region[self.axis :])
        return self.pixels(key).squeeze(self.axis)


def split_positions(image: Image) -> list[Image]:
    """An image for each stage position or tile, so that these are chosen like any other scene."""
    axis = image.axes.find("P")
    if axis < 0:
        return [image]
    rest = replace(
        image,
        axes=image.axes[:axis] + image.axes[axis + 1 :],
        shape=image.shape[:axis] + image.shape[axis + 1 :],
        chunk=image.chunk[:axis] + image.chunk[axis + 1 :],
    )
    return [
        part
        for index in range(min(image.shape[axis], _MOST_POSITIONS))
        for name in [f"{image.name} position {index}".strip()]
        for part in split_positions(
            replace(rest, name=name, pixels=_Position(image.pixels, axis, index))
        )
    ]
