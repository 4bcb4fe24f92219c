"""PNG files, as slices of a stack or as a single plane."""

import io
from dataclasses import dataclass

import imagecodecs
import numpy as np
import PIL.Image

from bbseg.grid import Region
from bbseg.io.readers import files
from bbseg.io.readers.image import Image
from bbseg.io.readers.palettes import is_display_ramp

_COLOUR_TYPE_BYTE = 25
_HAS_PALETTE = b"\3"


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
    plane = pixels(())
    return [Image("YXS"[: plane.ndim], plane.shape, plane.dtype, plane.shape, pixels, (path,))]
