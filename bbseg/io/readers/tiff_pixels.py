"""Parts of a TIFF series, decoded from only the strips or tiles that they touch."""

import functools
import itertools
import math
import os
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from bbseg.grid import Region, Shape
from bbseg.io.readers import files
from bbseg.io.readers.image import damaged, extent, gather
from bbseg.io.readers.raw import RawPixels


class OpenTiff:
    """A TIFF file that stays open as long as something refers to it."""

    def __init__(self, path: str) -> None:
        self._remote = None if files.is_local(path) else files.open_binary(path)
        self.file = tifffile.TiffFile(self._remote or path, name=files.name(path))

    def __del__(self) -> None:
        for handle in (getattr(self, "file", None), getattr(self, "_remote", None)):
            if handle is not None:
                handle.close()


@functools.lru_cache(maxsize=8)
def _kept_open(path: str, _version: object, _owner: tuple[int, int]) -> OpenTiff:
    """Finding a series reads a header for every plane: too slow to repeat for every block."""
    return OpenTiff(path)


@dataclass(frozen=True)
class TiffPixels:
    path: str
    series: int
    shape: Shape
    leading: int  # how many of the first axes count pages

    def __call__(self, region: Region) -> np.ndarray:
        opened = _kept_open(self.path, files.stamp(self.path), (os.getpid(), threading.get_ident()))
        series: Any = opened.file.series[self.series]

        def part(index: Shape, rest: Region) -> np.ndarray:
            page = series[int(np.ravel_multi_index(index, self.shape[: self.leading]))]
            handle = page.parent.filehandle
            closed = handle.closed  # the other files of a multi-file OME-TIFF
            handle.open()
            try:
                return self._from_page(page, rest)
            finally:
                if closed:
                    handle.close()

        return gather(region, self.leading, series.dtype, part)

    def _from_page(self, page: Any, region: Region) -> np.ndarray:
        shape, layout = self.shape[self.leading :], page.keyframe
        if [n for n in shape if n > 1] != [n for n in layout.shaped if n > 1]:
            return page.asarray().reshape(shape)[region]
        # Pages are laid out as (separate samples, depth, y, x, interleaved samples).
        sides = (side for side, n in zip(region, shape, strict=True) if n > 1)
        box = tuple(next(sides) if n > 1 else slice(0, 1) for n in layout.shaped)
        if layout.is_final and page.is_contiguous:
            path = page.parent.filehandle.path if files.is_local(self.path) else self.path
            dtype = layout.dtype.newbyteorder(page.parent.byteorder)
            pixels = RawPixels.packed(path, page.dataoffsets[0], layout.shaped, dtype)(box)
        else:
            pixels = self._from_segments(page, box)
        return pixels.reshape(extent(region))

    def _from_segments(self, page: Any, box: Region) -> np.ndarray:
        layout, handle = page.keyframe, page.parent.filehandle
        sides = segment_shape(layout)
        counts = [math.ceil(n / side) for n, side in zip(layout.shaped, sides, strict=True)]
        spans = [
            range(wanted.start // side, math.ceil(wanted.stop / side))
            for wanted, side in zip(box, sides, strict=True)
        ]
        tables = {"jpegtables": page.jpegtables, "jpegheader": layout.jpegheader}
        out = np.zeros(extent(box), layout.dtype)
        for position in itertools.product(*spans):
            index = int(np.ravel_multi_index(position, counts))
            if not (length := page.databytecounts[index]):
                continue  # a sparse file leaves out its empty tiles
            handle.seek(page.dataoffsets[index])
            data = handle.read(length)
            if len(data) < length:
                raise damaged(self.path, "it ends before its last voxel")
            segment = layout.decode(data, index, **tables)[0][np.newaxis]
            source, target = [], []
            for place, side, wanted in zip(position, sides, box, strict=True):
                start, stop = max(place * side, wanted.start), min((place + 1) * side, wanted.stop)
                source.append(slice(start - place * side, stop - place * side))
                target.append(slice(start - wanted.start, stop - wanted.start))
            out[tuple(target)] = segment[tuple(source)]
        return out


def segment_shape(page: Any) -> Shape:
    """The shape of a strip or tile, in the five axes of `page.shaped`."""
    if page.is_tiled:
        return 1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[4]
    return 1, 1, page.rowsperstrip or page.imagelength, page.imagewidth, page.shaped[4]
