"""Zeiss CZI files. The tiles of a mosaic are composed into one image for each scene."""

import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape
from bbseg.read.images import files
from bbseg.read.images.failures import optional_library, unsupported
from bbseg.read.images.gaps import planes_at
from bbseg.read.images.image import Image, extent, gather, lossy
from bbseg.read.images.zeiss_directory import Block, full_size_blocks
from bbseg.read.units import length_um

# By their numbers in the file: pylibCZIrw's name, and the type of a sample.
_TYPES = {
    0: ("Gray8", "u1"),
    1: ("Gray16", "u2"),
    2: ("Gray32Float", "f4"),
    3: ("Bgr24", "u1"),
    4: ("Bgr48", "u2"),
    8: ("Bgr96Float", "f4"),
}
_JPEG_XR = 4
_CODECS = (0, _JPEG_XR, 5, 6)  # none, and two forms of Zstandard
_OTHER_AXES = {"R": "rotations", "I": "illuminations", "H": "phases", "V": "views", "B": "blocks"}


def _opened(path: str) -> Any:
    if sys.version_info >= (3, 14) and not find_spec("pylibCZIrw"):
        raise BbsegError(
            f"Reading {path} needs pylibCZIrw, which has no package for this Python. Install "
            "bbseg under Python 3.13, or export the file as OME-TIFF."
        )
    return optional_library("pylibCZIrw.czi", path).open_czi(files.local(path))


@dataclass(frozen=True)
class CziPixels:
    path: str
    scene: int | None
    indices: dict[str, list[int]]  # the file's own numbers along each axis
    fixed: dict[str, int]  # and along the axes that do not vary in this scene
    corner: Shape  # (y, x) of the scene on the stage
    types: dict[int, str]  # by the file's number of the channel
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        def part(index: Shape, rest: Region) -> np.ndarray:
            plane = {a: own[i] for (a, own), i in zip(self.indices.items(), index, strict=True)}
            y, x = (corner + side.start for corner, side in zip(self.corner, rest, strict=False))
            height, width = extent(rest[:2])
            options = {"scene": self.scene, "pixel_type": self.types[plane["C"]]}
            pixels = file.read(roi=(x, y, width, height), plane=plane | self.fixed, **options)
            return pixels[..., ::-1][..., rest[2] if len(rest) > 2 else 0]  # stored as BGR

        with _opened(self.path) as file:
            return gather(region, len(self.indices), self.dtype, part)


def images(path: str) -> list[Image]:
    blocks = full_size_blocks(files.local(path))
    for block in blocks:
        if block.compression not in _CODECS or block.pixel_type not in _TYPES:
            kind = f"compression {block.compression} with pixel type {block.pixel_type}"
            raise unsupported(path, f"CZI's {kind}")
    with _opened(path) as file:
        xml = ElementTree.fromstring(file.raw_metadata)
    scenes: dict[int | None, list[Block]] = defaultdict(list)
    for block in sorted(blocks, key=lambda block: block.start.get("S", 0)):
        scenes[block.start.get("S")].append(block)
    found = [_scene(path, xml, scene, members) for scene, members in scenes.items()]
    # Scenes may differ in depth, so only the deepest can show that slices are lacking.
    planned = int(xml.findtext(".//Information/Image/SizeZ") or 0)
    depths = [block.start.get("Z", 0) for block in blocks]
    if depths and (held := max(depths) + 1 - min(*depths, 0)) < planned:
        note = f"The acquisition stopped early: the file holds only {held} of its {planned} slices."
        return [replace(image, warnings=(*image.warnings, note)) for image in found]
    return found


def _scene(path: str, xml: ElementTree.Element, scene: int | None, blocks: list[Block]) -> Image:
    used = {a: sorted({b.start.get(a, 0) for b in blocks}) for a in (*_OTHER_AXES, *"TCZ")}
    used["Z"] = list(range(used["Z"][0], used["Z"][-1] + 1))  # a lost slice keeps its place
    others = [axis for axis in _OTHER_AXES if len(used[axis]) > 1]
    counted = [*others, *"TCZ"]
    places = {axis: {own: i for i, own in enumerate(used[axis])} for axis in counted}
    tiles = Counter(tuple(places[a][b.start.get(a, 0)] for a in counted) for b in blocks)
    counts = tuple(len(used[axis]) for axis in counted)
    corner = tuple(min(block.start[axis] for block in blocks) for axis in "YX")
    ends = (max(block.start[axis] + block.size[axis] for block in blocks) for axis in "YX")
    types = {block.start.get("C", 0): _TYPES[block.pixel_type] for block in blocks}
    dtype = np.result_type(*(sample for _, sample in types.values()))
    samples = (3,) * any(name.startswith("Bgr") for name, _ in types.values())
    indices = {axis: used[axis] for axis in counted}
    fixed = {axis: used[axis][0] for axis in _OTHER_AXES if axis not in others}
    names = {channel: name for channel, (name, _) in types.items()}
    return Image(
        "O" * len(others) + "TCZYX" + "S" * len(samples),
        (*counts, *(end - start for start, end in zip(corner, ends, strict=True)), *samples),
        dtype,
        (*(1,) * len(counts), blocks[0].size["Y"], blocks[0].size["X"], *samples),
        CziPixels(path, scene, indices, fixed, corner, names, dtype),
        (path,),
        name=next(
            (s.get("Name", "") for s in xml.iterfind(f".//S/Scenes/Scene[@Index='{scene}']")), ""
        ),
        voxel_size_um=tuple(
            length_um(xml.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
            for axis in "ZYX"
        ),
        origin_voxels=(used["Z"][0], *corner),
        channel_names=_channel_names(xml, used["C"]),
        warnings=_warnings(blocks, tiles),
        other_axis=_other_axis(xml, others),
        recorded=planes_at(path, counts, tiles),
    )


def _channel_names(xml: ElementTree.Element, used: list[int]) -> tuple[str, ...]:
    """The header lists either just the channels that are there, or all from 0."""
    listed = xml.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    names = [channel.get("Name", "") for channel in listed]
    by_number = len(names) != len(used) and used[0] >= 0 and used[-1] < len(names)
    return tuple(names[channel] for channel in used) if by_number else tuple(names)


def _warnings(blocks: list[Block], tiles: Counter[Shape]) -> tuple[str, ...]:
    partial = (
        "Some planes of the mosaic have fewer tiles than others, as when an acquisition is stopped "
        "early. Absent tiles count as missing, and read as zeros."
    )
    is_lossy = any(block.compression == _JPEG_XR for block in blocks)
    return (partial,) * (len(set(tiles.values())) > 1) + (lossy("JPEG XR"),) * is_lossy


def _other_axis(xml: ElementTree.Element, others: list[str]) -> str:
    if "H" in others and any("airy" in f"{e.tag} {e.text}".lower() for e in xml.iter()):
        return "the detector's elements, which need Airyscan processing in ZEN"
    return " and ".join(_OTHER_AXES[axis] for axis in others)
