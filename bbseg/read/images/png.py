"""PNG files, as slices of a stack or as a single plane."""

import io
import struct
from dataclasses import dataclass

import imagecodecs
import numpy as np
import PIL.Image

from bbseg.grid import Region
from bbseg.read.images import files
from bbseg.read.images.image import Image
from bbseg.read.images.palettes import is_display_ramp

_COLOUR_TYPE_BYTE = 25
_HAS_PALETTE, _IN_COLOUR = b"\3", 2
_HEADER, _END = struct.Struct(">16xIIBB"), b"IEND\xaeB`\x82"


@dataclass(frozen=True)
class PngPixels:
    path: str

    def __call__(self, region: Region) -> np.ndarray:
        with files.open_binary(self.path) as file:
            data = file.read()
        if data[_COLOUR_TYPE_BYTE : _COLOUR_TYPE_BYTE + 1] == _HAS_PALETTE:
            with PIL.Image.open(io.BytesIO(data), formats=["PNG"]) as picture:
                if is_display_ramp(np.array(picture.getpalette()).reshape(-1, 3)):
                    return np.asarray(picture)[region]
        plane = imagecodecs.png_decode(data)
        if plane.ndim == 3:  # transparency is no channel
            plane = plane[..., :3] if plane.shape[2] > 2 else plane[..., 0]
        return plane[region]


def images(path: str) -> list[Image]:
    pixels = PngPixels(path)
    with files.open_binary(path) as file:
        header = file.read(_HEADER.size)
        file.seek(max(file.seek(0, io.SEEK_END) - len(_END), 0))
        is_whole = file.read() == _END
    if is_whole and header[_COLOUR_TYPE_BYTE:] != _HAS_PALETTE:
        width, height, bits, kind = _HEADER.unpack(header)
        shape, dtype = (
            (height, width, 3)[: 2 + bool(kind & _IN_COLOUR)],
            np.dtype(f"u{-(-bits // 8)}"),
        )
    else:
        shape, dtype = (plane := pixels(())).shape, plane.dtype
    return [Image("YXS"[: len(shape)], shape, dtype, shape, pixels, (path,))]
