"""OME-Zarr images, and arrays in plain Zarr stores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from bbseg.errors import BbsegError
from bbseg.grid import Region
from bbseg.io.readers import attributes, files
from bbseg.io.readers.image import Image
from bbseg.io.units import length_um


@dataclass(frozen=True)
class ZarrPixels:
    path: str

    def __call__(self, region: Region) -> np.ndarray:
        return np.asarray(zarr.open_array(self.path, mode="r")[region])


def is_zarr(path: str) -> bool:
    return any(files.kind(f"{path}/{name}") for name in files.ZARR_HEADERS)


def images(path: str) -> list[Image]:
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return [_level_of_parent(path) or array_image(node, path)]
    return list(_group_images(node, path, ""))


def array_image(array: Any, path: str) -> Image:
    found = dict(array.attrs)
    if names := getattr(array.metadata, "dimension_names", None):
        found["axes"] = names
    return Image(
        attributes.axes(found, array.ndim),
        array.shape,
        array.dtype,
        array.chunks,
        ZarrPixels(path),
        (path,),
        voxel_size_um=attributes.voxel_size_um(found),
    )


def _ome(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _group_images(group: Any, path: str, prefix: str) -> Iterator[Image]:
    if not group.attrs.get("bbseg", {}).get("finished", True):
        raise BbsegError(f"{path} is an unfinished bbseg result. Run its command again first.")
    if "multiscales" in _ome(group):
        yield replace(_ome_image(group, path, 0), name=prefix.rstrip("/"))
        return
    for name, node in sorted(group.members(), key=lambda member: files.natural_order(member[0])):
        if isinstance(node, zarr.Group):
            yield from _group_images(node, f"{path}/{name}", f"{prefix}{name}/")
        elif node.ndim >= 2:
            yield replace(array_image(node, f"{path}/{name}"), name=prefix + name)


def _level_of_parent(path: str) -> Image | None:
    """A level of a pyramid, named directly, still has its axes and scale in the image's group."""
    parent, name = path[: -len(files.name(path)) - 1], files.name(path)
    if parent.endswith(":/") or not is_zarr(parent):
        return None
    group = zarr.open_group(parent, mode="r")
    levels = [
        level["path"] for m in _ome(group).get("multiscales", ())[:1] for level in m["datasets"]
    ]
    return _ome_image(group, parent, levels.index(name)) if name in levels else None


def _ome_image(group: Any, path: str, level: int) -> Image:
    multiscale = _ome(group)["multiscales"][0]
    dataset = multiscale["datasets"][level]
    image = array_image(group[dataset["path"]], f"{path}/{dataset['path']}")
    # Before version 0.4, axes were bare names, or always these five.
    listed = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    axes = attributes.axis_letters(
        axis["type"] if axis.get("type") in ("channel", "time") else axis["name"] for axis in listed
    )
    if len(axes) != len(image.shape):
        return image
    scale, offset = np.ones(len(axes)), np.zeros(len(axes))
    for holder in (dataset, multiscale):
        for step in holder.get("coordinateTransformations", ()):
            scale = scale * step.get("scale", 1)
            offset = offset * step.get("scale", 1) + step.get("translation", 0)
    units = {a: axis.get("unit") for a, axis in zip(axes, listed, strict=True) if a in "ZYX"}
    warnings: tuple[str, ...] = ()
    if not any(units.values()) and any(scale != 1):
        units = dict.fromkeys(units, "um")
        warnings = ("The voxel size has no unit; assuming µm. Set it with --voxel-size Z,Y,X.",)
    channels = _ome(group).get("omero", {}).get("channels", ())
    return replace(
        image,
        axes=axes,
        voxel_size_um=tuple(length_um(scale[axes.find(a)], units.get(a)) for a in "ZYX"),
        origin_um=tuple(length_um(offset[axes.find(a)], units.get(a)) or 0.0 for a in "ZYX"),
        channel_names=tuple(str(channel.get("label") or "") for channel in channels),
        warnings=warnings,
    )
