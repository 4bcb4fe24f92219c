"""OME-Zarr images, and arrays in plain Zarr stores."""

import asyncio
import functools
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, WrapperStore

from bbseg.errors import BbsegError
from bbseg.files import objects, retries
from bbseg.files.folder import Folder
from bbseg.files.zarr_bridge import Bridge
from bbseg.grid import Region
from bbseg.read.images import attributes, failures, files, remote
from bbseg.read.images.archive import Archive
from bbseg.read.images.image import NO_ORIGIN, NO_UNIT, Image
from bbseg.read.units import length_um
from bbseg.store import contents
from bbseg.store.layout import is_copied

HEADERS = ("zarr.json", ".zgroup", ".zarray")


class _RetryingStore(WrapperStore[FsspecStore]):
    """Asks again for each chunk on its own: of hundreds, some request would always fail."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        for failed in itertools.count():
            try:
                return await super().get(key, prototype, byte_range)
            except Exception as error:
                # Zarr tries every name of a header, and a server may deny those that it lacks.
                is_header = files.name(key).startswith((".z", "zarr.json"))
                if is_header and retries.http_status(error) == 403:
                    return None
                await asyncio.sleep(failures.next_wait(f"{self._store.path}/{key}", error, failed))


@functools.cache
def _register_image_codecs() -> None:
    from imagecodecs.numcodecs import register_codecs

    register_codecs(verbose=False)


def _open(path: str) -> Any:
    _register_image_codecs()
    if (archive := Archive.at(path)) or files.is_local(path):
        return zarr.open(Bridge(archive or Folder(path, is_input=True)), mode="r")
    return zarr.open(
        _RetryingStore(FsspecStore.from_url(path, objects.options(path), read_only=True)), mode="r"
    )


@dataclass(frozen=True)
class ZarrPixels:
    path: str

    def __call__(self, region: Region) -> np.ndarray:
        return np.asarray(_open(self.path)[region])


def is_zarr(path: str) -> bool:
    if archive := Archive.at(path):
        return any(map(archive.file_size, HEADERS))
    return any(files.kind(f"{path}/{name}") for name in HEADERS)


def images(path: str) -> list[Image]:
    node = _open(path)
    if isinstance(node, zarr.Array):
        return [_level_of_parent(path) or array_image(node, path)]
    return list(_group_images(node, path, ""))


def array_image(array: Any, path: str) -> Image:
    found = dict(array.attrs)
    if names := getattr(array.metadata, "dimension_names", None):
        found["axes"] = names
    axes, other_axis = attributes.axes(found, array.ndim)
    return Image(
        axes,
        array.shape,
        array.dtype,
        array.chunks,
        ZarrPixels(path),
        (archive.path if (archive := Archive.at(path)) else path,),
        voxel_size_um=attributes.voxel_size_um(found),
        origin_voxels=attributes.origin_voxels(found),
        other_axis=other_axis,
    )


def _ome(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _group_images(group: Any, path: str, prefix: str) -> Iterator[Image]:
    _check_result(group, path)
    if "multiscales" in _ome(group):
        yield replace(_ome_image(group, path, 0), name=prefix.rstrip("/"))
        return
    for name, node in _named_members(group) or _listed_members(group, path):
        if isinstance(node, zarr.Array):
            if node.ndim >= 2:
                yield replace(array_image(node, f"{path}/{name}"), name=prefix + name)
            continue
        yield from _group_images(node, f"{path}/{name}", f"{prefix}{name}/")


def _check_result(group: Any, path: str) -> None:
    """A bbseg result knows whether its image is whole."""
    record, root = group.attrs.get("bbseg", {}), Folder(path)
    if not record.get("finished", True):
        raise BbsegError(f"{path} is an unfinished bbseg result. Run its command again first.")
    if not is_copied(record):
        raise BbsegError(f"{path} is a bbseg result that holds no image. Give its input instead.")
    if "contents" in record and not Archive.at(path):
        image = {n: size for n, size in root.read_json(contents.CONTENTS).items() if n[:2] == "0/"}
        if damage := contents.compare(root, image):
            raise BbsegError(f"{contents.described(root, damage)} Copy the result again.")


def _named_members(group: Any) -> list[tuple[str, Any]]:
    """The parts of a plate, a well or a bioformats2raw store, found without listing a folder."""
    ome = _ome(group)
    parts = ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images") or ()
    names = [part["path"] for part in parts]
    if not names and "bioformats2raw.layout" in ome:
        names = _ome(group["OME"]).get("series", []) if "OME" in group else []
        names = names or list(itertools.takewhile(group.__contains__, map(str, itertools.count())))
    members = ((name, group.get(name)) for name in sorted(names, key=files.natural_order))
    return [(name, node) for name, node in members if node is not None]


def _listed_members(group: Any, path: str) -> list[tuple[str, Any]]:
    members = []
    try:
        with warnings.catch_warnings(action="ignore"):  # of stray files, such as those of macOS
            members = list(group.members())
    except Exception as error:
        if retries.is_passing(error) or not retries.http_status(error):
            raise
    if not members and remote.is_web(path):
        raise BbsegError(
            f"{path} is a Zarr group whose content the server does not list. Give the address of "
            "an image or array inside it."
        )
    return sorted(members, key=lambda member: files.natural_order(member[0]))


def _level_of_parent(path: str) -> Image | None:
    """A level of a pyramid, named directly, still has its axes and scale in the image's group."""
    parent, name = files.parent(path), files.name(path)
    if parent.endswith(":/") or not is_zarr(parent):
        return None
    group = _open(parent)
    levels = [
        level["path"] for m in _ome(group).get("multiscales", ())[:1] for level in m["datasets"]
    ]
    return _ome_image(group, parent, levels.index(name)) if name in levels else None


def _axis_letter(axis: dict[str, Any]) -> str:
    kind = axis.get("type") or "space"
    named = attributes.axis_letter(kind if kind in ("channel", "time") else axis["name"])
    if named != "Q" or kind == "space":
        return named
    return attributes.axis_letter(kind).replace("Q", "O")


def _placement(multiscale: Any, dataset: Any) -> tuple[list[dict[str, Any]], list[Any]]:
    """The axes of a level, and the scales and translations that place it, in their order."""
    own, shared = (holder.get("coordinateTransformations", []) for holder in (dataset, multiscale))
    shared = [step for step in shared if not _is_link(step, "input", "output")]
    own = [step for step in own if not _is_link(step, "output")]  # its input is the array's path
    if not (systems := {s["name"]: s["axes"] for s in multiscale.get("coordinateSystems", ())}):
        # Before version 0.4, axes were bare names, or always these five.
        axes = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
        return axes, own + shared

    def system(step: Any, end: str) -> Any:
        return named.get("name") if isinstance(named := step.get(end), dict) else named

    # From version 0.6, each step leads to a system of its own. bbseg's frame cannot turn or warp.
    first = next((system(step, "output") for step in own), None)
    own = [step for step in own if system(step, "output") in (first, None)]
    axes = systems.get(first) or next(iter(systems.values()))
    for step in shared:
        onward = systems.get(system(step, "output"), [])
        plain = {each["type"] for each in _unfolded([step])} <= {"scale", "translation"}
        alike = [axis["name"] for axis in onward] == [axis["name"] for axis in axes]
        leads_on = system(step, "input") == first != system(step, "output")
        if leads_on and plain and alike and any("unit" in axis for axis in onward):
            return onward, _unfolded([*own, step])
    return axes, _unfolded(own)


def _is_link(step: Any, *ends: str) -> bool:
    """Whether an end lies in another image, whose systems may have the names of this one's."""
    paths = (end.get("path") for end in map(step.get, ends) if isinstance(end, dict))
    return any(path not in (None, "", ".", "./") for path in paths)


def _unfolded(steps: list[Any]) -> list[Any]:
    parts = (_unfolded(s["transformations"]) if s["type"] == "sequence" else [s] for s in steps)
    return list(itertools.chain.from_iterable(parts))


def _ome_image(group: Any, path: str, level: int) -> Image:
    multiscale = _ome(group)["multiscales"][0]
    dataset = multiscale["datasets"][level]
    image = array_image(group[dataset["path"]], f"{path}/{dataset['path']}")
    listed, steps = _placement(multiscale, dataset)
    axes = "".join(map(_axis_letter, listed))
    other_axis = " and ".join(a["name"] for a in listed if _axis_letter(a) == "O")
    if len(axes) != len(image.shape):
        return image
    scale, offset = np.ones(len(axes)), np.zeros(len(axes))
    for step in steps:
        scale = scale * step.get("scale", 1)
        offset = offset * step.get("scale", 1) + step.get("translation", 0)
    units = {a: axis.get("unit") for a, axis in zip(axes, listed, strict=True) if a in "ZYX"}
    unitless = not any(units.values()) and any(scale != 1)
    units = dict.fromkeys(units, "um") if unitless else units
    channels = _ome(group).get("omero", {}).get("channels", ())
    return replace(
        image,
        axes=axes,
        voxel_size_um=tuple(length_um(scale[axes.find(a)], units.get(a)) for a in "ZYX"),
        origin_um=tuple(length_um(offset[axes.find(a)], units.get(a)) or 0.0 for a in "ZYX"),
        origin_voxels=NO_ORIGIN,
        channel_names=tuple(str(channel.get("label") or "") for channel in channels),
        warnings=(NO_UNIT,) * unitless,
        other_axis=other_axis,
    )
