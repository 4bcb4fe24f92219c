"""Arrays in HDF5 files."""

import gc
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.grid import Region
from bbseg.read.images import attributes, files
from bbseg.read.images.failures import optional_library, unsupported
from bbseg.read.images.image import Image
from bbseg.read.images.raw import RawPixels

_BIGDATAVIEWER_ARRAY = re.compile(r"/t\d+/(s\d+)/\d+/cells")
_COLLECTOR = threading.RLock()


@contextmanager
def opened(path: str) -> Iterator[Any]:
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
        with _no_collection(), files.open_binary(path) as remote, h5py.File(remote, "r") as file:
            yield file


@contextmanager
def _no_collection() -> Iterator[None]:
    """h5py holds its lock while other threads fetch; one that freed an h5py object would hang."""
    with _COLLECTOR:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


@dataclass(frozen=True)
class Hdf5Pixels:
    path: str
    dataset: str
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        with opened(self.path) as file:
            array = file[self.dataset]
            _load_filters(array, self.path)
            return array[region].astype(self.dtype, copy=False)


def _load_filters(array: Any, path: str) -> None:
    """HDF5 itself has little more than gzip. LZ4, Zstandard, Blosc and others are plugins."""
    is_there, settings = (
        optional_library("h5py", path).h5z.filter_avail,
        array.id.get_create_plist(),
    )
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not is_there(code):
            optional_library("hdf5plugin", path)  # importing it registers them
        if not is_there(code):
            raise unsupported(
                path,
                f"the HDF5 compression filter {code} {attributes.text(name)}".strip(),
                "Set HDF5_PLUGIN_PATH to the folder of that plugin, or save the file with gzip.",
            )


def images(path: str, inside: str = "/") -> list[Image]:
    """The images at or below the group or dataset `inside`."""
    with opened(path) as file:
        if inside not in file:
            return []
        nodes = [file[inside]]
        if hasattr(nodes[0], "visititems"):
            nodes[0].visititems(lambda _, node: nodes.append(node))
        arrays = [node for node in nodes if getattr(node, "ndim", 0) >= 2]
        arrays.sort(key=lambda node: files.natural_order(node.name))
        return [array_image(file, array.name, path) for array in arrays]


def array_image(file: Any, name: str, path: str) -> Image:
    array = file[name]
    dtype = array.dtype
    # BigDataViewer stores uint16 as Java's signed shorts, unless it names another type.
    if (match := _BIGDATAVIEWER_ARRAY.fullmatch(name)) and dtype.name == "int16":
        named = file[match[1]].attrs.get("dataType", "") if match[1] in file else ""
        dtype = dtype if attributes.text(named) == "int16" else np.dtype("uint16")
    axes, other_axis = attributes.axes(array.attrs, array.ndim)
    return Image(
        axes,
        array.shape,
        dtype,
        array.chunks or RawPixels.packed(path, 0, array.shape, dtype).chunk,
        Hdf5Pixels(path, name, dtype),
        (path,),
        name=name.lstrip("/"),
        voxel_size_um=attributes.voxel_size_um(array.attrs),
        origin_voxels=attributes.origin_voxels(array.attrs),
        other_axis=other_axis,
    )
