"""Arrays in HDF5 files, and Imaris files, which are HDF5 with a fixed layout."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.grid import Region
from bbseg.io.readers import attributes, files
from bbseg.io.readers.image import Image, Stacked, optional_library
from bbseg.io.units import length_um

_IMARIS_IMAGE = "DataSet/ResolutionLevel 0"


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    h5py = optional_library("h5py", path)
    if files.is_local(path):
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if "lock" not in str(error):
                raise
            file = h5py.File(path, "r", locking=False)  # network file systems may have no locks
        with file:
            yield file
    else:
        with files.open_binary(path) as remote, h5py.File(remote, "r") as file:
            yield file


@dataclass(frozen=True)
class Hdf5Pixels:
    path: str
    dataset: str

    def __call__(self, region: Region) -> np.ndarray:
        with _opened(self.path) as file:
            return file[self.dataset][region]


def images(path: str, inside: str = "/") -> list[Image]:
    """The images at or below the group or dataset `inside`."""
    with _opened(path) as file:
        if _IMARIS_IMAGE in file and inside == "/":
            return [_imaris_image(file, path)]
        if inside not in file:
            return []
        nodes = [file[inside]]
        if hasattr(nodes[0], "visititems"):
            nodes[0].visititems(lambda _, node: nodes.append(node))
        arrays = [node for node in nodes if getattr(node, "ndim", 0) >= 2]
        arrays.sort(key=lambda node: files.natural_order(node.name))
        return [_array_image(array, path) for array in arrays]


def _array_image(array: Any, path: str) -> Image:
    return Image(
        attributes.axes(array.attrs, array.ndim),
        array.shape,
        array.dtype,
        array.chunks or (1,) * array.ndim,
        Hdf5Pixels(path, array.name),
        (path,),
        name=array.name.lstrip("/"),
        voxel_size_um=attributes.voxel_size_um(array.attrs),
    )


def _imaris_image(file: Any, path: str) -> Image:
    def entry(group: str, key: str) -> str:
        """Imaris stores all values as arrays of single characters."""
        value = file[group].attrs.get(key, b"") if group in file else b""
        return attributes.text(value if isinstance(value, str) else bytes(value)).strip("\0 ")

    first = f"{_IMARIS_IMAGE}/TimePoint 0/Channel 0"
    times, channels = len(file[_IMARIS_IMAGE]), len(file[f"{_IMARIS_IMAGE}/TimePoint 0"])
    data, info = file[f"{first}/Data"], "DataSetInfo/Image"
    # The arrays are padded to whole chunks.
    shape = [int(entry(first, f"ImageSize{a}") or entry(info, a)) for a in "ZYX"]
    spans = [
        float(entry(info, f"ExtMax{i}") or 0) - float(entry(info, f"ExtMin{i}") or 0) for i in "210"
    ]
    unit = entry(info, "Unit") or "um"
    names = [entry(f"DataSetInfo/Channel {c}", "Name") for c in range(channels)]

    def time_point(time: int) -> Stacked:
        group = f"{_IMARIS_IMAGE}/TimePoint {time}"
        parts = (Hdf5Pixels(path, f"{group}/Channel {c}/Data") for c in range(channels))
        return Stacked(tuple(parts), data.dtype)

    return Image(
        "TCZYX",
        (times, channels, *shape),
        data.dtype,
        (1, 1, *(data.chunks or (1, 1, 1))),
        Stacked(tuple(map(time_point, range(times))), data.dtype),
        (path,),
        voxel_size_um=tuple(length_um(s / n, unit) for s, n in zip(spans, shape, strict=True)),
        channel_names=tuple("" if "not specified" in name else name for name in names),
    )
