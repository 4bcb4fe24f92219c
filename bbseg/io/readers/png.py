"""PNG files, as slices of a stack or as a single plane."""

from dataclasses import dataclass

import imagecodecs
import numpy as np

from bbseg.grid import Region
from bbseg.io.readers import files
from bbseg.io.readers.image import Image


@dataclass(frozen=True)
class PngPixels:
    path: str

    def __call__(self, region: Region) -> np.ndarray:
        with files.open_binary(self.path) as file:
            plane = imagecodecs.png_decode(file.read())
        if plane.ndim == 3:  # transparency is no channel
            plane = plane[..., :3] if plane.shape[2] > 2 else plane[..., 0]
        return plane[region]


def images(path: str) -> list[Image]:
    pixels = PngPixels(path)
    plane = pixels(())
    return [Image("YXS"[: plane.ndim], plane.shape, plane.dtype, plane.shape, pixels, (path,))]
