"""Leica LIF files. liffile finds the images; their voxels are stored uncompressed."""

from typing import Any

from bbseg.io.readers import files
from bbseg.io.readers.image import Image, Stacked, damaged, optional_library
from bbseg.io.readers.raw import RawPixels
from bbseg.io.units import length_um

# By Leica's DimID. The steps of an emission or excitation scan are left for the user to name.
_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T", "10": "P"}


def images(path: str) -> list[Image]:
    liffile = optional_library("liffile", path)
    with files.open_binary(path) as stream, liffile.LifFile(stream) as file:
        found = [_image(path, image) for image in file.images if not image.is_flim]
    return [image for image in found if {"Y", "X"} <= set(image.axes)]


def _image(path: str, image: Any) -> Image:
    description = image.xml_element.find("./Data/Image/ImageDescription")
    listed = [d.attrib for d in description.iter("DimensionDescription")]
    dimensions = [d for d in listed if int(d["NumberOfElements"]) > 1]
    dimensions.sort(key=lambda d: -int(d["BytesInc"]))
    channels = [channel.attrib for channel in description.iter("ChannelDescription")]
    channels.sort(
        key=lambda c: (int(c["ChannelTag"]), int(c["BytesInc"]))
    )  # tags: red, green, blue
    axes = "".join(_AXES.get(d["DimID"], "Q") for d in dimensions)
    shape = tuple(int(d["NumberOfElements"]) for d in dimensions)
    strides = tuple(int(d["BytesInc"]) for d in dimensions)
    start = image.memory_block.offset
    if start < 0:
        raise damaged(path, f"the voxels of {image.name} are missing")
    parts = tuple(
        RawPixels(path, start + int(channel["BytesInc"]), shape, image.dtype, strides).checked()
        for channel in channels
    )
    # A length runs from the centre of the first voxel to the centre of the last.
    steps = {
        axis: length_um(float(d["Length"]) / (n - 1), d["Unit"])
        for axis, d, n in zip(axes, dimensions, shape, strict=True)
    }
    return Image(
        "C" + axes,
        (len(channels), *shape),
        image.dtype,
        (1,) * (1 + len(shape)),
        Stacked(parts, image.dtype),
        (path,),
        name=image.path,
        voxel_size_um=tuple(map(steps.get, "ZYX")),
        channel_names=tuple(channel["LUTName"] for channel in channels),
    )
