"""Readers. Each describes the images in a file without reading their voxels."""

import os
from typing import Any

from bbseg.errors import BbsegError
from bbseg.io.readers import arrays, files, hdf5, sequence, zarr_store
from bbseg.io.readers.formats import READERS, file_images
from bbseg.io.readers.image import Image, reading, split_positions
from bbseg.io.readers.selection import listing, scenes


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
        raise BbsegError(f"{path} holds no image in a format that bbseg reads.")
    return [part for image in found for part in split_positions(image)]


def _images_at(path: str) -> list[Image]:
    kind = files.kind(path)
    pattern = kind is None and any(character in path for character in "*?[")
    # A web server has no folders, so a store's own address may look like a page, or like nothing.
    if not pattern and (kind != "file" or not files.is_local(path)) and zarr_store.is_zarr(path):
        return zarr_store.images(path)
    if kind == "file":
        return file_images(path)
    if kind == "directory" or pattern:
        entries = files.matching(path, pattern=pattern)
        if members := [entry for entry in entries if files.suffix(entry) in READERS]:
            return sequence.images(members)
        if not pattern:
            return []
    return _inside_container(path)


def _inside_container(path: str) -> list[Image]:
    """The images at a path such as file.h5/group/array; otherwise, why there are none."""
    container = path
    while "/" in container.rpartition("://")[2]:
        container = container.rpartition("/")[0]
        if READERS.get(files.suffix(container)) is hdf5.images and files.kind(container) == "file":
            if found := hdf5.images(container, path[len(container) :]):
                return found
            contents = hdf5.images(container)
        elif files.suffix(container) == ".zarr" and zarr_store.is_zarr(container):
            contents = zarr_store.images(container)
        else:
            continue
        raise BbsegError(f"{path} does not exist. {container} holds {listing(scenes(contents))}.")
    problem = "matches no image file" if "*" in path else "does not exist"
    raise BbsegError(f"{path} {problem}.")
