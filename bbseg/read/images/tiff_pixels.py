"""Parts of TIFF pages, decoded from only the strips or tiles that they touch.

tifffile's Zarr store does the same, but is several times as slow on the usual strips of 8 KB.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape
from bbseg.read.images import files
from bbseg.read.images.failures import damaged, reading
from bbseg.read.images.image import extent, places
from bbseg.read.images.raw import RawPixels
from bbseg.read.images.tiff_file import opened


@dataclass(frozen=True)
class SeriesPixels:
    """One of the series that tifffile finds in a file."""

    path: str
    series: int
    shape: Shape
    leading: int  # how many of the first axes count pages

    def __call__(self, region: Region) -> np.ndarray:
        def pieces() -> Iterator[files.Piece]:
            for place, index in places(region, self.leading):
                page = series[int(np.ravel_multi_index(index, self.shape[: self.leading]))]
                path = self.path if page.parent is tiff else page.parent.filehandle.path
                shape, rest = self.shape[self.leading :], region[self.leading :]
                yield from _pieces(path, page, shape, rest, out[place])

        with opened(self.path) as tiff:
            series = tiff.series[self.series]
            out = np.zeros(extent(region), series.dtype)
            files.read_pieces(pieces())
        return out


@dataclass(frozen=True, eq=False)
class ListedPixels:
    """Planes that a header assigns to pages, in any number of files."""

    paths: tuple[str, ...]
    planes: np.ndarray  # along its last axis, the number of each plane's file and of its page
    page_shape: Shape
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        out, leading = np.zeros(extent(region), self.dtype), self.planes.ndim - 1
        by_file = defaultdict(list)
        for place, index in places(region, leading):
            file, page = self.planes[index].tolist()
            by_file[self.paths[file]].append((page, out[place]))
        for path, targets in by_file.items():
            reading(path, self._read, path, targets, region[leading:])
        return out

    def _read(self, path: str, targets: list[tuple[int, np.ndarray]], region: Region) -> None:
        def pieces() -> Iterator[files.Piece]:
            for number, target in targets:
                page = tiff.pages[number]
                if (page.shape, page.dtype) != (self.page_shape, self.dtype):
                    raise BbsegError(
                        f"Page {number} of {path} differs in size or type from the rest of its "
                        "stack. Check that the files belong together, or export the stack again."
                    )
                yield from _pieces(path, page, self.page_shape, region, target)

        with opened(path) as tiff:
            files.read_pieces(pieces())


def _pieces(
    path: str, page: Any, shape: Shape, region: Region, out: np.ndarray
) -> Iterator[files.Piece]:
    """What to read to fill `out` with a region of a page that is taken to have `shape`."""
    layout = page.keyframe
    if not _has_page_axes(layout, shape):
        out[...] = page.asarray().reshape(shape)[region]
        return
    # Pages are laid out as (separate samples, depth, y, x, interleaved samples).
    sides = (side for side, n in zip(region, shape, strict=True) if n > 1)
    box = tuple(next(sides) if n > 1 else slice(0, 1) for n in layout.shaped)
    out = out.reshape(extent(box))
    if layout.is_final and page.is_contiguous:
        dtype = layout.dtype.newbyteorder(page.parent.byteorder)
        yield from RawPixels.packed(path, page.dataoffsets[0], layout.shaped, dtype).pieces(
            box, out
        )
    else:
        yield from _segments(path, page, box, out)


def _segments(path: str, page: Any, box: Region, out: np.ndarray) -> Iterator[files.Piece]:
    layout = page.keyframe
    sides = _segment_shape(layout)
    counts = [math.ceil(n / side) for n, side in zip(layout.shaped, sides, strict=True)]
    spans = [
        range(wanted.start // side, math.ceil(wanted.stop / side))
        for wanted, side in zip(box, sides, strict=True)
    ]
    tables = {"jpegtables": page.jpegtables, "jpegheader": layout.jpegheader}

    def put(position: Shape, index: int, data: bytes) -> None:
        if len(data) < page.databytecounts[index]:
            raise damaged(path, "it ends before its last voxel")
        segment = layout.decode(data, index, **tables)[0][np.newaxis]
        source, target = [], []
        for place, side, wanted in zip(position, sides, box, strict=True):
            start, stop = max(place * side, wanted.start), min((place + 1) * side, wanted.stop)
            source.append(slice(start - place * side, stop - place * side))
            target.append(slice(start - wanted.start, stop - wanted.start))
        out[tuple(target)] = segment[tuple(source)]

    for position in itertools.product(*spans):
        index = int(np.ravel_multi_index(position, counts))
        if length := page.databytecounts[index]:  # a sparse file leaves out its empty tiles
            offset = page.dataoffsets[index]
            yield files.Piece(path, offset, length, functools.partial(put, position, index))


def _has_page_axes(layout: Any, shape: Shape) -> bool:
    return [n for n in shape if n > 1] == [n for n in layout.shaped if n > 1]


def _segment_shape(page: Any) -> Shape:
    """The shape of a strip or tile, in the five axes of `page.shaped`."""
    if page.is_tiled:
        return 1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[4]
    return 1, 1, page.rowsperstrip or page.imagelength, page.imagewidth, page.shaped[4]


def page_chunk(path: str, layout: Any, shape: Shape) -> Shape:
    """The least of a page that is decoded at once."""
    if layout.is_final:
        return RawPixels.packed(path, 0, shape, layout.dtype).chunk
    if not _has_page_axes(layout, shape):
        return shape
    sides = zip(_segment_shape(layout), layout.shaped, strict=True)
    chunk = (min(side, n) for side, n in sides if n > 1)
    return tuple(next(chunk) if n > 1 else 1 for n in shape)
