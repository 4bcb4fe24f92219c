"""Zeiss CZI files. The tiles of a mosaic are composed into one image for each scene."""

from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.io.readers import files
from bbseg.io.readers.image import Image, extent, gather, optional_library
from bbseg.io.units import length_um

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2"}


def _opened(path: str) -> Any:
    return optional_library("pylibCZIrw.czi", path).open_czi(files.local(path))


@dataclass(frozen=True)
class CziPixels:
    path: str
    scene: int | None
    first_plane: dict[str, int]
    corner: Shape  # (y, x) of the scene on the stage
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        def part(index: Shape, rest: Region) -> np.ndarray:
            plane = {
                a: first + i for (a, first), i in zip(self.first_plane.items(), index, strict=True)
            }
            y, x = (corner + side.start for corner, side in zip(self.corner, rest, strict=False))
            height, width = extent(rest[:2])
            pixels = file.read(roi=(x, y, width, height), plane=plane, scene=self.scene)
            return pixels[..., ::-1][..., rest[2] if len(rest) > 2 else 0]  # stored as BGR

        with _opened(self.path) as file:
            return gather(region, len(self.first_plane), self.dtype, part)


def images(path: str) -> list[Image]:
    with _opened(path) as file:
        xml = ElementTree.fromstring(file.raw_metadata)
        bounds = file.total_bounding_box_no_pyramid
        scenes = file.scenes_bounding_rectangle_no_pyramid or {
            None: file.total_bounding_rectangle_no_pyramid
        }
        types = list(file.pixel_types.values())
        tile = _tile_shape(file)
    dtype = np.result_type(*(_TYPES.get(name, "f4") for name in types))
    samples = (3,) if types[0].startswith("Bgr") else ()
    # Phases, views, rotations and the like have no meaning here: they are left unnamed.
    others = [a for a, (first, end) in bounds.items() if a not in "TCZYX" and end - first > 1]
    planes = {axis: bounds[axis] for axis in (*others, *"TCZ")}
    first_plane = {axis: first for axis, (first, _) in planes.items()}
    sizes = tuple(
        length_um(xml.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
        for axis in "ZYX"
    )
    channels = xml.findall(".//Information/Image/Dimensions/Channels/Channel")
    names = {s.get("Index"): s.get("Name", "") for s in xml.findall(".//Dimensions/S/Scenes/Scene")}
    return [
        Image(
            "Q" * len(others) + "TCZYX" + "S" * len(samples),
            (*(end - first for first, end in planes.values()), box.h, box.w, *samples),
            dtype,
            (*(1,) * len(planes), *tile, *samples),
            CziPixels(path, scene, first_plane, (box.y, box.x), dtype),
            (path,),
            name=names.get(str(scene), ""),
            voxel_size_um=sizes,
            channel_names=tuple(channel.get("Name", "") for channel in channels),
        )
        for scene, box in scenes.items()
    ]


def _tile_shape(file: Any) -> Shape:
    found: list[Shape] = []

    def note_first(_index: int, block: Any) -> bool:
        found.append((block.physicalSize.h, block.physicalSize.w))
        return False

    file.enumerate_subblocks(note_first)
    return found[0]
