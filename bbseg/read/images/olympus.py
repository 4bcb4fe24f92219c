"""Olympus OIB files: a compound document with one TIFF file for each plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.read.images import files
from bbseg.read.images.failures import optional_library
from bbseg.read.images.gaps import planes_at
from bbseg.read.images.image import Image, gather
from bbseg.read.units import length_um

_AXES = {"T": "T", "C": "C", "Z": "Z", "L": "E"}


def _opened(path: str) -> Any:
    return optional_library("oiffile", path).OifFile(files.local(path))


@dataclass(frozen=True)
class OibPixels:
    path: str
    planes: dict[Shape, str]
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        def part(index: Shape, rest: Region) -> np.ndarray:
            return file.asarray(self.planes[index])[rest]

        with _opened(self.path) as file:
            return gather(region, len(region) - 2, self.dtype, part)


def images(path: str) -> list[Image]:
    with _opened(path) as file:
        series, settings = file.series[0], file.mainfile
        plane = file.asarray(series[0])
    reference = settings["Reference Image Parameter"]
    z, y, x = (settings.get(f"Axis {number} Parameters Common", {}) for number in (3, 1, 0))
    channels = [settings.get(f"Channel {c + 1} Parameters", {}) for c in range(64)]
    image = Image(
        "".join(_AXES.get(axis, "O") for axis in series.axes) + "YX",
        (*series.shape, *plane.shape),
        plane.dtype,
        (1,) * len(series.shape) + plane.shape,
        OibPixels(path, dict(zip(series.indices, series, strict=True)), plane.dtype),
        (path,),
        voxel_size_um=(
            length_um(z.get("Interval"), z.get("PixUnit")),
            length_um(reference.get("HeightConvertValue"), reference.get("HeightUnit")),
            length_um(reference.get("WidthConvertValue"), reference.get("WidthUnit")),
        ),
        origin_um=tuple(length_um(a.get("StartPosition"), a.get("UnitName")) for a in (z, y, x)),
        channel_names=tuple(_channel_name(channel) for channel in channels if channel),
        recorded=planes_at(path, series.shape, series.indices),
    )
    return [image]


def _channel_name(channel: dict[str, Any]) -> str:
    dye = str(channel.get("DyeName", ""))
    return str(channel.get("CH Name", "")) if dye in ("", "None", "(null)") else dye
