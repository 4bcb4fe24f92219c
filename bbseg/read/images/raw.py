"""Voxels at known offsets in a file: `.npy`, and the simplest forms of other formats."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.read.images import files, remote
from bbseg.read.images.failures import damaged
from bbseg.read.images.image import Image, extent, places

# Rows that span no more than this are read in one go, though only a part of each is wanted.
_SPAN_BYTES = 2**22
# Along an axis whose voxels lie this close, as along a row, a part costs as much as the whole.
_CLOSE_BYTES = 64
# Several planes or channels are read in one go if that adds no more than this share.
_MOST_WASTE = 1 / 8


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

    @property
    def chunk(self) -> Shape:
        """Whole rows; and behind a URL, whole planes if a request would cover them anyway."""
        joined = 0 if files.is_local(self.path) else 2 * remote.GAP_BYTES
        sides = zip(self.shape, self.strides, strict=True)
        return tuple(n if step <= _CLOSE_BYTES or n * step <= joined else 1 for n, step in sides)

    def checked(self) -> "RawPixels":
        needed, present = self.offset + self._span(self.shape, self.strides), files.size(self.path)
        if needed > present:
            raise damaged(self.path, f"its header describes {needed:,} bytes; it has {present:,}")
        return self

    def _span(self, shape: Shape, strides: Shape) -> int:
        steps = zip(shape, strides, strict=True)
        return self.dtype.itemsize + sum((n - 1) * stride for n, stride in steps)

    def _is_one_read(self, shape: Shape, strides: Shape) -> bool:
        """Whether the steps along the first axis are best read together, given that each is."""
        span, each = self._span(shape, strides), self._span(shape[1:], strides[1:])
        if span > max(_SPAN_BYTES, 2 * self.dtype.itemsize * math.prod(shape)):
            return False
        are_rows = all(stride <= _CLOSE_BYTES for stride in strides[1:])
        return are_rows or span <= (1 + _MOST_WASTE) * shape[0] * each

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
        leading = len(shape)
        while leading and self._is_one_read(shape[leading - 1 :], strides[leading - 1 :]):
            leading -= 1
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
    return [Image("Q" * len(shape), shape, dtype, pixels.chunk, pixels.checked(), (path,))]
