"""Readers. Each describes the images in a file without reading their voxels."""

import os
from typing import Any

from bbseg.errors import BbsegError
from bbseg.io.readers import arrays, files, zarr_store
from bbseg.io.readers.formats import file_images
from bbseg.io.readers.image import Image, reading


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def find_images(source: Any) -> list[Image]:
    """Every scene or array in a file, folder, glob pattern, URL or array."""
    if not is_path(source):
        return [arrays.array_image(source)]
    path = files.absolute(source)
    with reading(path):
        found = _images_at(path)
    if not found:
        raise BbsegError(f"{path} holds no image.")
    return found


def _images_at(path: str) -> list[Image]:
    kind = files.kind(path)
    if kind != "file" and zarr_store.is_zarr(path):
        return zarr_store.images(path)
    if kind == "file":
        return file_images(path)
    raise BbsegError(f"{path} does not exist.")
