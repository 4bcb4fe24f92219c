"""Readers. Each describes the images in a file without reading their voxels."""

import os
import re
from typing import Any

from bbseg.errors import BbsegError
from bbseg.read.images import arrays, bigdataviewer, files, hdf5, n5, remote, sequence, zarr_store
from bbseg.read.images.archive import Archive
from bbseg.read.images.failures import CONVERT, reading
from bbseg.read.images.formats import HDF5_SUFFIXES, READERS, file_images
from bbseg.read.images.image import Image
from bbseg.read.images.scenes import as_scenes
from bbseg.read.images.selection import listing, outlines


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def find_images(source: Any) -> list[Image]:
    """Every scene or array in a file, folder, glob pattern, URL or array."""
    if not is_path(source):
        return as_scenes([arrays.array_image(source)])
    path = files.absolute(source)
    found = reading(path, _images_at, path)
    if not found:
        raise BbsegError(f"{path} holds no image in a format that bbseg reads. {CONVERT}")
    return as_scenes(found)


def _images_at(path: str) -> list[Image]:
    kind = files.kind(path)
    pattern = kind is None and any(character in path for character in "*?[")
    if Archive.at(path) and zarr_store.is_zarr(path):
        return zarr_store.images(path)
    # A web server has no folders, so a store's own address may look like a page, or like nothing.
    if not pattern and (kind != "file" or remote.is_web(path)):
        if zarr_store.is_zarr(path):
            return zarr_store.images(path)
        if n5.is_n5(path):
            return bigdataviewer.images_by_xml(path) or n5.images(path)
    if kind == "file":
        return file_images(path)
    if kind == "directory" or pattern:
        entries = files.matching(path) if pattern else files.entries(path)
        if members := _image_files(entries) or _image_files(_one_level_down(entries)):
            return sequence.images(members)
        if entries or not pattern:
            return []
    return _inside_container(path)


def _image_files(entries: list[str]) -> list[str]:
    return [entry for entry in entries if files.suffix(entry) in READERS]


def _one_level_down(entries: list[str]) -> list[str]:
    """As when each channel has a folder."""
    folders = (entry for entry in entries if files.kind(entry) == "directory")
    return [inner for folder in folders for inner in files.entries(folder)]


def _inside_container(path: str) -> list[Image]:
    """The images at a path such as file.h5/group/array; otherwise, why there are none."""
    # Windows turns every slash of a path into a backslash, also those inside the file.
    for separator in list(re.finditer(r"[/\\]", path))[::-1]:
        container, inside = path[: separator.start()], path[separator.start() :]
        if files.suffix(container) in HDF5_SUFFIXES and files.kind(container) == "file":
            if found := hdf5.images(container, inside.replace("\\", "/")):
                return found
            contents = hdf5.images(container)
        elif files.suffix(container) in (".zarr", ".ozx") and zarr_store.is_zarr(container):
            contents = zarr_store.images(container)
        else:
            continue
        raise BbsegError(f"{path} does not exist. {container} holds {listing(outlines(contents))}.")
    problem = "matches no image file" if "*" in path else "does not exist"
    raise BbsegError(f"{path} {problem}{', or its server denies access' * remote.is_web(path)}.")
