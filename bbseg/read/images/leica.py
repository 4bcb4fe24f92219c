"""Leica LIF files. liffile finds the images; their voxels are stored uncompressed."""

from collections import ChainMap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.errors import BbsegError, StorageError
from bbseg.grid import Shape
from bbseg.read.images import files
from bbseg.read.images.failures import damaged, optional_library
from bbseg.read.images.gaps import no_planes
from bbseg.read.images.image import Image, Sizes, Stacked, unreadable
from bbseg.read.images.raw import RawPixels
from bbseg.read.images.stage import on_image_axes
from bbseg.read.units import length_um

# By Leica's DimID. 5 and 9 are scans of emission and of excitation.
_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": "E", "9": "E", "10": "P"}


@dataclass(frozen=True)
class Dimension:
    axis: str
    length: int
    stride: int
    origin_um: float
    step_um: float | None


def images(path: str) -> list[Image]:
    liffile = optional_library("liffile", path)
    found = []
    with files.open_binary(path) as stream, liffile.LifFile(stream) as file:
        for image in file.images:
            dimensions = [] if image.is_flim else _dimensions(image)
            if {"Y", "X"} <= {dimension.axis for dimension in dimensions}:
                try:
                    found.append(_image(path, image, dimensions))
                except StorageError:
                    raise
                except BbsegError as error:
                    found.append(unreadable(image.path, error))
    return found


def _dimensions(image: Any) -> list[Dimension]:
    listed = image.xml_element.iterfind("./Data/Image/ImageDescription//DimensionDescription")
    found = [
        Dimension(
            _AXES.get(d.get("DimID"), "O"),
            length,
            int(d.get("BytesInc")),
            length_um(d.get("Origin"), d.get("Unit")) or 0.0,
            # A length runs from the centre of the first voxel to the centre of the last.
            length_um(float(d.get("Length")) / (length - 1), d.get("Unit")),
        )
        for d in listed
        if (length := int(d.get("NumberOfElements"))) > 1
    ]
    return sorted(found, key=lambda dimension: -dimension.stride)


def _image(path: str, image: Any, dimensions: list[Dimension]) -> Image:
    listed = image.xml_element.iterfind("./Data/Image/ImageDescription//ChannelDescription")
    # The tags are for red, green and blue.
    channels = sorted(listed, key=lambda c: (int(c.get("ChannelTag")), int(c.get("BytesInc"))))
    dtypes = [_dtype(channel) for channel in channels]
    shape, strides = tuple(d.length for d in dimensions), tuple(d.stride for d in dimensions)
    start, size = _block(path, image)
    parts = [
        RawPixels(path, start + int(channel.get("BytesInc")), shape, dtype, strides)
        for channel, dtype in zip(channels, dtypes, strict=True)
    ]
    axes = "".join(dimension.axis for dimension in dimensions)
    leading = min(axes.index("Y"), axes.index("X"))
    recorded = no_planes(path, (len(parts), *shape[:leading]))
    for channel, part in enumerate(parts):
        recorded[channel] = _plane_ends(part, leading) <= start + size
    steps = {dimension.axis: dimension.step_um for dimension in dimensions}
    origins = {dimension.axis: dimension.origin_um for dimension in dimensions}
    tiles = tuple(_tile_positions_um(image.xml_element, origins))
    return Image(
        "C" + axes,
        (len(channels), *shape),
        np.result_type(*dtypes),
        (1, *parts[0].chunk),
        Stacked.of(parts, np.result_type(*dtypes)),
        (path,),
        name=image.path,
        voxel_size_um=tuple(map(steps.get, "ZYX")),
        origin_um=tiles[0] if tiles else tuple(map(origins.get, "ZYX")),
        positions_um=tiles,
        channel_names=_channel_names([c.get("LUTName") for c in channels], dimensions),
        other_axis="rotations or the steps of a loop",
        recorded=recorded,
    )


def _tile_positions_um(element: Any, origins: dict[str, float]) -> Iterator[Sizes]:
    for scan in element.iterfind("./Data/Image/Attachment[@Name='TileScanInfo']"):
        # The scanner's settings repeat the stage's orientation, which a scan may lack.
        holders = [scan, *element.iterfind("./Data/Image/Attachment/*[@SwapXY]")]
        flags = ChainMap(*(holder.attrib for holder in holders))
        # As in Bio-Formats, the flips are those of the image's axes, after the swap.
        flips = np.diag([-1 if flags.get(f"Flip{axis}") == "1" else 1 for axis in "XY"])
        to_stage = flips[::-1] if flags.get("SwapXY") == "1" else flips
        for tile in scan.iterfind("Tile"):
            stage = tuple(length_um(tile.get(f"Pos{a}"), "m") or origins.get(a) for a in "ZYX")
            yield on_image_axes(stage, to_stage)


def _dtype(channel: Any) -> np.dtype:
    size = next(n for n in (1, 2, 4, 8) if int(channel.get("Resolution")) <= 8 * n)
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")


def _block(path: str, image: Any) -> tuple[int, int]:
    """Where a series' voxels start, and their bytes: fewer than planned if it was stopped early."""
    try:
        start, size = image.memory_block.offset, image.memory_block.size
    except (KeyError, IndexError):
        memory = image.xml_element.find("Memory")
        start, size = -1, 0 if memory is None else int(memory.get("Size", 0))
    if size and (start < 0 or start + size > files.size(path)):
        raise damaged(path, f"it ends before the last voxel of {image.name}")
    return start, size


def _plane_ends(pixels: RawPixels, leading: int) -> np.ndarray:
    corner: Shape = pixels.shape[leading:]
    end = pixels.offset + pixels.dtype.itemsize
    end += sum((n - 1) * step for n, step in zip(corner, pixels.strides[leading:], strict=True))
    indices = np.indices(pixels.shape[:leading], sparse=True)
    return np.asarray(end + sum(i * step for i, step in zip(indices, pixels.strides, strict=False)))


def _channel_names(colours: list[str], dimensions: list[Dimension]) -> tuple[str, ...]:
    scan = next((dimension for dimension in dimensions if dimension.axis == "E"), None)
    if scan is None or scan.step_um is None:
        return tuple(colours)
    bands = [f"{1000 * (scan.origin_um + i * scan.step_um):.0f} nm" for i in range(scan.length)]
    return tuple(
        f"{colour} {band}" if len(colours) > 1 else band for colour in colours for band in bands
    )
