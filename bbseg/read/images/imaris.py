"""Imaris files: HDF5 with an array for each time point and channel."""

from typing import Any

import numpy as np

from bbseg.read.images import attributes, files
from bbseg.read.images.gaps import planes_at
from bbseg.read.images.hdf5 import Hdf5Pixels
from bbseg.read.images.image import Image, Pixels, Stacked
from bbseg.read.units import length_um

_IMAGE = "DataSet/ResolutionLevel 0"
_INFO = "DataSetInfo/Image"


def is_layout_of(file: Any) -> bool:
    return _IMAGE in file


def hdf5_images(file: Any, path: str) -> list[Image]:
    def entry(group: str, key: str) -> str:
        """Imaris stores all values as arrays of single characters."""
        value = file[group].attrs.get(key, b"") if group in file else b""
        return attributes.text(value if isinstance(value, str) else bytes(value)).strip("\0 ")

    times = sorted(file[_IMAGE], key=files.natural_order)
    channels = sorted({c for t in times for c in file[_IMAGE][t]}, key=files.natural_order)
    groups = {
        (t, c): group
        for t, time in enumerate(times)
        for c, channel in enumerate(channels)
        if f"{(group := f'{_IMAGE}/{time}/{channel}')}/Data" in file
    }
    first = next(iter(groups.values()))
    data = file[f"{first}/Data"]
    # The arrays are padded to whole chunks.
    shape = [int(entry(first, f"ImageSize{a}") or entry(_INFO, a)) for a in "ZYX"]
    # The extent is that of the planned image, also if the acquisition stopped early.
    planned = [max(int(entry(_INFO, a) or 0), n) for a, n in zip("ZYX", shape, strict=True)]
    low, high = (
        np.array([float(entry(_INFO, f"Ext{end}{i}") or 0) for i in "210"])
        for end in ("Min", "Max")
    )
    sizes = (high - low) / planned
    depths = {place: int(entry(g, "ImageSizeZ") or shape[0]) for place, g in groups.items()}
    counts = (len(times), len(channels), max(planned[0], *depths.values()))
    held = ((*place, slice(depth)) for place, depth in depths.items())
    parts: dict[tuple[int, ...], Pixels] = {
        place: Hdf5Pixels(path, f"{group}/Data", data.dtype) for place, group in groups.items()
    }
    unit = entry(_INFO, "Unit") or "um"
    names = [entry(f"DataSetInfo/{channel}", "Name") for channel in channels]
    image = Image(
        "TCZYX",
        (*counts, *shape[1:]),
        data.dtype,
        (1, 1, *(data.chunks or (1, 1, shape[2]))),
        Stacked(parts, data.dtype),
        (path,),
        voxel_size_um=tuple(length_um(size, unit) for size in sizes),
        # The extent reaches to the outer faces of the voxels.
        origin_um=tuple(length_um(centre, unit) for centre in low + sizes / 2),
        channel_names=tuple("" if "not specified" in name else name for name in names),
        recorded=planes_at(path, counts, held),
    )
    return [image]
