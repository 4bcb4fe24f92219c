"""N5 stores: a folder for each array, with a file for each block and the axes in reverse.

Read here, since zarr dropped N5 and its plugin for it depends on zarr's private classes.
"""

import bz2
import itertools
import json
import lzma
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import imagecodecs
import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape
from bbseg.read.images import attributes, files, remote
from bbseg.read.images.failures import unsupported
from bbseg.read.images.image import Image, Sizes, Stacked, extent
from bbseg.read.units import length_um

HEADER = "attributes.json"
# As N5 Viewer and BigStitcher's fusion name the channels of one image.
_CHANNEL = re.compile(r"(c|ch)\d+(tp0)?")


def _java_lz4(data: bytes) -> bytes:
    """The stream of lz4-java: pieces, each behind a method and its packed and plain lengths."""
    pieces, start = [], 0
    while start < len(data):
        method, packed, plain = struct.unpack_from("<8xBII4x", data, start)
        body, start = data[start + 21 : start + 21 + packed], start + 21 + packed
        pieces.append(imagecodecs.lz4_decode(body, out=plain) if method >> 4 == 2 else body)
    return b"".join(pieces)


_CODECS: dict[str, Callable[[bytes], Any]] = {
    "raw": bytes,
    "gzip": lambda data: zlib.decompress(data, wbits=47),  # with gzip's header or zlib's
    "bzip2": bz2.decompress,
    "xz": lzma.decompress,
    "lz4": _java_lz4,
    "blosc": lambda data: imagecodecs.blosc_decode(data),
    "zstd": lambda data: imagecodecs.zstd_decode(data),
}


@dataclass(frozen=True)
class N5Pixels:
    path: str
    block: Shape
    dtype: np.dtype
    codec: str

    def __call__(self, region: Region) -> np.ndarray:
        out = np.zeros(extent(region), self.dtype)

        def put(position: Shape) -> None:
            data = files.whole("/".join([self.path, *map(str, position[::-1])]))
            if data is not None:  # empty blocks are left out
                block, corner = self._decoded(data), np.multiply(position, self.block)
                first = np.array([side.start for side in region])
                start = np.maximum(corner, first)
                stop = np.minimum(corner + block.shape, first + out.shape)
                part = block[*map(slice, start - corner, stop - corner)]
                out[*map(slice, start - first, stop - first)] = part

        sides = zip(region, self.block, strict=True)
        positions = itertools.product(*(range(s.start // n, -(-s.stop // n)) for s, n in sides))
        with ThreadPoolExecutor(
            1 if files.is_local(self.path) else remote.REQUESTS_AT_ONCE
        ) as pool:
            list(pool.map(put, positions))
        return out

    def _decoded(self, data: bytes) -> np.ndarray:
        mode, count = struct.unpack_from(">HH", data)
        if mode:
            raise unsupported(self.path, "N5 blocks of varying length")
        shape = struct.unpack_from(f">{count}I", data, 4)[::-1]
        voxels = _CODECS[self.codec](data[4 + 4 * count :])
        return np.frombuffer(voxels, self.dtype.newbyteorder(">")).reshape(shape)


def is_n5(path: str) -> bool:
    if files.suffix(path) == ".n5" and files.kind(path) == "directory":
        return True
    return bool(files.kind(f"{path}/{HEADER}")) and (
        ".n5" in path.lower() or bool({"n5", "blockSize"} & set(_header(path)))
    )


def _header(path: str) -> dict[str, Any]:
    there = files.kind(f"{path}/{HEADER}")
    return dict(json.loads(files.whole(f"{path}/{HEADER}") or b"")) if there else {}


def array_image(path: str) -> Image | None:
    header = _header(path)
    return _array_image(path, header) if "blockSize" in header else None


def _array_image(path: str, header: dict[str, Any]) -> Image:
    codec = header.get("compression", {}).get("type") or header.get("compressionType", "raw")
    if codec not in _CODECS:
        raise unsupported(path, f"N5's {codec} compression", "Save it with gzip or Zstandard.")
    shape, block = tuple(header["dimensions"][::-1]), tuple(header["blockSize"][::-1])
    dtype, names = np.dtype(header["dataType"]), header.get("axes", "xyz" * (len(shape) == 3))
    axes, other_axis = attributes.axes({"axes": names[::-1]}, len(shape))
    pixels, size_um = N5Pixels(path, block, dtype, codec), _voxel_size_um(header)
    image = Image(axes, shape, dtype, block, pixels, (path,), "", size_um, other_axis=other_axis)
    # Only a transform lists z first.
    origin = attributes.origin_voxels({"transform": header.get("transform")})
    flipped = {key: np.ravel(header.get(key, ()))[2::-1] for key in ("offset", "resolution")}
    return replace(
        image, origin_voxels=origin if any(origin) else attributes.origin_voxels(flipped)
    )


def _voxel_size_um(header: dict[str, Any]) -> Sizes:
    """Of x, y and z, which come first; a coarser level gives it as a multiple of the finest."""
    given = header.get("pixelResolution")
    if isinstance(given, dict):
        sizes, units = given.get("dimensions", ()), [given.get("unit")] * 3
    else:
        sizes = given or header.get("resolution", ())
        units = header.get("units", ["um" if given else None] * 3)
    factors = np.ravel(header.get("downsamplingFactors", ()))[:3] if given else ()
    sides = itertools.zip_longest(sizes[:3], factors, fillvalue=1)
    found = [length_um(size * n, unit) for (size, n), unit in zip(sides, units, strict=False)]
    return tuple(found[::-1]) if len(found) == len(sizes[:3]) == 3 else (None, None, None)


def images(path: str) -> list[Image]:
    found = list(_images_below(path, "", {}))
    alike = len({(image.axes, image.shape, image.dtype) for image in found}) == 1
    if len(found) < 2 or not alike or not all(_CHANNEL.fullmatch(image.name) for image in found):
        return found
    first = found[0]
    image = replace(
        first,
        axes="C" + first.axes,
        shape=(len(found), *first.shape),
        chunk=(1, *first.chunk),
        pixels=Stacked.of((image.pixels for image in found), first.dtype),
        paths=tuple(image.paths[0] for image in found),
        name="",
        channel_names=tuple(image.name for image in found),
    )
    return [image]


def _images_below(path: str, name: str, inherited: dict[str, Any]) -> Iterator[Image]:
    header = inherited | _header(path)
    inherited = {key: header[key] for key in ("pixelResolution",) if key in header}
    if "blockSize" in header:
        yield replace(_array_image(path, header), name=name)
    elif files.kind(f"{path}/s0/{HEADER}"):  # a pyramid
        yield from _images_below(f"{path}/s0", name, inherited)
    elif remote.is_web(path):
        raise BbsegError(f"{path} is a group of arrays. Give the address of one, or of its XML.")
    else:
        for entry in files.entries(path):
            if files.kind(entry) == "directory":
                yield from _images_below(
                    entry, f"{name}/{files.name(entry)}".lstrip("/"), inherited
                )
