"""Voxels at known offsets in a file: `.npy`, and the simplest forms of other formats."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.io.readers import files
from bbseg.io.readers.failures import damaged
from bbseg.io.readers.image import Image, extent, places

# A span this short is read in one go, though it holds voxels that are not wanted.
_SPAN_BYTES = 2**22


@dataclass(frozen=True)
class RawPixels:
    path: str
    offset: int
    shape: Shape
    dtype: np.dtype
    strides: Shape  # in bytes

    @classmethod
    def packed(cls, path: str, offset: int, shape: Shape, dtype: np.dtype) -> "RawPixels":
        strides = tuple(dtype.itemsize * math.prod(shape[i + 1 :]) for i in range(len(shape)))
        return cls(path, offset, shape, dtype, strides)

    def checked(self) -> "RawPixels":
        needed, present = self.offset + self._span(self.shape, self.strides), files.size(self.path)
        if needed > present:
            raise damaged(self.path, f"its header describes {needed:,} bytes; it has {present:,}")
        return self

    def _span(self, shape: Shape, strides: Shape) -> int:
        steps = zip(shape, strides, strict=True)
        return self.dtype.itemsize + sum((n - 1) * stride for n, stride in steps)

    def __call__(self, region: Region) -> np.ndarray:
        out = np.empty(extent(region), self.dtype)
        # Reads, not a memory map: mapped pages would count against a worker's memory limit.
        files.read_pieces(self.pieces(region, out))
        return out

    def pieces(self, region: Region, out: np.ndarray) -> Iterator[files.Piece]:
        """What to read, in the file's order, to fill `out` with `region`."""
        order = np.argsort([-stride for stride in self.strides], kind="stable")
        region, out = tuple(region[axis] for axis in order), out.transpose(order)
        strides, shape = tuple(self.strides[axis] for axis in order), extent(region)
        leading = next(
            k
            for k in range(len(shape) + 1)
            if self._span(shape[k:], strides[k:])
            <= max(_SPAN_BYTES, 2 * self.dtype.itemsize * math.prod(shape[k:]))
        )
        span = self._span(shape[leading:], strides[leading:])

        def put(place: Shape, data: bytes) -> None:
            if len(data) < span:
                raise damaged(self.path, "it ends before its last voxel")
            out[place] = np.ndarray(shape[leading:], self.dtype, data, strides=strides[leading:])

        for place, index in places(region, leading):
            corner = (*index, *(side.start for side in region[leading:]))
            offset = self.offset + sum(i * n for i, n in zip(corner, strides, strict=True))
            yield files.Piece(self.path, offset, span, functools.partial(put, place))


def npy_images(path: str) -> list[Image]:
    with files.open_binary(path) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    pixels = RawPixels.packed(path, offset, shape, dtype)
    if fortran_order:
        strides = RawPixels.packed(path, offset, shape[::-1], dtype).strides[::-1]
        pixels = RawPixels(path, offset, shape, dtype, strides)
    axes, chunk = "Q" * len(shape), (1,) * len(shape)
    return [Image(axes, shape, dtype, chunk, pixels.checked(), (path,))]
