"""Uncompressed voxels at known offsets in a file: `.npy`, and the simplest TIFF and LIF files."""

import math
from dataclasses import dataclass

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.io.readers import files
from bbseg.io.readers.image import Image, damaged, extent, gather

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
        # Reads, not a memory map: mapped pages would count against a worker's memory limit.
        order = np.argsort([-stride for stride in self.strides], kind="stable")
        region = tuple(region[axis] for axis in order)
        strides, shape = tuple(self.strides[axis] for axis in order), extent(region)
        leading = next(
            k
            for k in range(len(shape) + 1)
            if self._span(shape[k:], strides[k:])
            <= max(_SPAN_BYTES, 2 * self.dtype.itemsize * math.prod(shape[k:]))
        )
        span = self._span(shape[leading:], strides[leading:])

        def part(index: Shape, rest: Region) -> np.ndarray:
            corner = (*index, *(side.start for side in rest))
            file.seek(self.offset + sum(i * n for i, n in zip(corner, strides, strict=True)))
            data = file.read(span)
            if len(data) < span:
                raise damaged(self.path, "it ends before its last voxel")
            return np.ndarray(shape[leading:], self.dtype, data, strides=strides[leading:])

        with files.open_binary(self.path) as file:
            return gather(region, leading, self.dtype, part).transpose(np.argsort(order))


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
