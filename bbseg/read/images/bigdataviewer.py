"""BigDataViewer and BigStitcher: an XML file, and an HDF5 or N5 array for each view.

A setup is one channel of one tile, angle and illumination; a view is a setup at one time point.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.images import files, hdf5, n5, remote
from bbseg.read.images.failures import CONVERT, unsupported
from bbseg.read.images.gaps import planes_at
from bbseg.read.images.image import NO_ORIGIN, Image, Sizes, Stacked, unreadable
from bbseg.read.images.xml_text import read_xml
from bbseg.read.units import length_um

View = Callable[[int, int], Image | None]  # the array of a time point and a setup, if there is one

_MOST_TIME_POINTS = 100_000
_SAME_PLACE = 1e-3
_UNALIGNED = (
    "The XML places the channels differently, and bbseg does not apply its transforms. If they "
    "differ by more than a few voxels, fuse the image in BigStitcher first."
)


@dataclass(frozen=True)
class Setup:
    number: int
    channel: str = ""
    voxel_size_um: Sizes = (None, None, None)


def images(path: str) -> list[Image]:
    root = read_xml(path)
    loader = root.find("SequenceDescription/ImageLoader")
    if loader is None:
        raise BbsegError(
            f"{path} is not the XML of BigDataViewer. Give the image itself. {CONVERT}"
        )
    kind = loader.get("format", "").removeprefix("bdv.")
    if kind not in ("hdf5", "n5"):
        raise unsupported(
            path,
            f"its voxels as {loader.get('format')}",
            "Give the OME-Zarr or the file that it points to, or resave it as HDF5 or N5.",
        )
    named = (loader.findtext(kind) or "").strip()
    base = (root.findtext("BasePath") or ".").strip()
    data = files.beside(path, named if base in (".", "") else f"{base}/{named}")
    if data is None and kind == "n5" and remote.is_web(path):  # which has no folders to look for
        data = f"{files.parent(path)}/{named}"
    if data is None:
        raise BbsegError(f"{path} keeps its voxels in {named}, which is missing. Put it beside it.")
    if kind == "n5":
        return _scenes(root, path, lambda time, setup: _n5_view(data, time, setup))
    with hdf5.opened(data) as file:
        return _scenes(root, path, lambda time, setup: _hdf5_view(file, data, time, setup))


def images_by_xml(data: str) -> list[Image]:
    """The images of an HDF5 file or N5 store, if the XML that describes it has the same name."""
    stem = files.name(data).removesuffix(files.suffix(data))
    path = files.beside(data, f"{stem}.xml")
    return images(path) if path and b"<SpimData" in (files.whole(path) or b"") else []


def is_layout_of(file: Any) -> bool:
    return any(re.fullmatch(r"s\d+", name) and f"{name}/resolutions" in file for name in file)


def hdf5_images(file: Any, path: str) -> list[Image]:
    """Without the XML, nothing says which setups are channels and which are tiles."""
    if found := images_by_xml(path):
        return found
    times, numbers = (
        sorted(int(name[1:]) for name in file if re.fullmatch(rf"{letter}\d+", name))
        for letter in "ts"
    )
    setups = [Setup(number) for number in numbers]
    image = _scene("", setups, times, path, lambda time, setup: _hdf5_view(file, path, time, setup))
    if image.refusal:
        return [found for found in hdf5.images(path) if found.name.endswith("/0/cells")]
    note = (
        "Reading each setup as a channel. If some are tiles or angles, give the XML file instead."
    )
    return [replace(image, warnings=(note,) * (len(setups) > 1))]


def _hdf5_view(file: Any, path: str, time: int, setup: int) -> Image | None:
    name = f"/t{time:05}/s{setup:02}/0/cells"
    return hdf5.array_image(file, name, path) if name in file else None


def _n5_view(path: str, time: int, setup: int) -> Image | None:
    # BigDataViewer writes the first; its description of the format gives the second.
    names = (f"setup{setup}/timepoint{time}", f"setup{setup:02}/timepoint{time:05}")
    return next(filter(None, (n5.array_image(f"{path}/{name}/s0") for name in names)), None)


def _scenes(root: Element, path: str, view: View) -> list[Image]:
    names = {
        (group.get("name"), entry.findtext("id")): entry.findtext("name") or ""
        for group in root.iterfind("SequenceDescription/ViewSetups/Attributes")
        for entry in group
    }
    setups = root.findall("SequenceDescription/ViewSetups/ViewSetup")
    traits = [{t.tag: t.text or "" for t in setup.iterfind("attributes/*")} for setup in setups]
    varying = [t for t in traits[0] if t != "channel" and len({of.get(t) for of in traits}) > 1]
    scenes: dict[str, list[tuple[int, Setup]]] = defaultdict(list)
    for setup, of in zip(setups, traits, strict=True):
        unit, sizes = setup.findtext("voxelSize/unit"), setup.findtext("voxelSize/size") or "0 0 0"
        size_um = tuple(length_um(size, unit) for size in sizes.split()[::-1])
        number, channel = (
            int(setup.findtext("id") or 0),
            names.get(("channel", of.get("channel")), ""),
        )
        # Channels are often just numbered, and that would clash with the numbers of --channels.
        channel = f"channel {channel}" if channel.isdecimal() and len(channel) < 3 else channel
        name = " ".join(f"{trait} {of.get(trait)}" for trait in varying)
        scenes[name].append((int(of.get("channel") or number), Setup(number, channel, size_um)))
    times, found = _time_points(root), []
    for name, members in scenes.items():
        ordered = [setup for _, setup in sorted(members, key=lambda member: member[0])]
        image = _scene(name, ordered, times, path, view)
        placed = [_transform(root, setup, times[0]) for setup in ordered]
        notes = (_UNALIGNED,) * bool(np.ptp(placed, axis=0).max() > _SAME_PLACE)
        found.append(replace(image, warnings=notes, origin_voxels=_origin_voxels(placed[0])))
    return found


def _scene(name: str, setups: list[Setup], times: list[int], path: str, view: View) -> Image:
    views = {
        (t, c): image
        for t, time in enumerate(times)
        for c, setup in enumerate(setups)
        if (image := view(time, setup.number))
    }
    if not views:
        return unreadable(name, f"{path} describes {name or 'an image'} that was never saved.")
    first = max(views.values(), key=lambda image: image.shape[0])
    if any(
        (image.shape[1:], image.dtype) != (first.shape[1:], first.dtype) for image in views.values()
    ):
        reason = "differ in size or type. Fuse them in BigStitcher first."
        return unreadable(
            name, f"The channels or time points of {f'{path} {name}'.strip()} {reason}"
        )
    counts = (len(times), len(setups), first.shape[0])
    return Image(
        "TCZYX",
        (*counts, *first.shape[1:]),
        first.dtype,
        (1, 1, *first.chunk),
        Stacked({place: image.pixels for place, image in views.items()}, first.dtype),
        tuple(dict.fromkeys([path, *(image.paths[0] for image in views.values())])),
        name,
        setups[0].voxel_size_um,
        channel_names=tuple(setup.channel for setup in setups),
        recorded=planes_at(path, counts, ((*at, slice(v.shape[0])) for at, v in views.items())),
    )


def _time_points(root: Element) -> list[int]:
    """From a range, a list, or a pattern such as "0-20:5, 30"."""
    listed = next(root.iter("Timepoints"), Element("Timepoints"))
    if listed.get("type") == "range":
        pattern = f"{listed.findtext('first')}-{listed.findtext('last')}"
    else:
        pattern = listed.findtext("integerpattern") or " ".join(
            i.text or "" for i in listed.iter("id")
        )
    spans = re.findall(r"(\d+)(?:\s*-\s*(\d+)(?::(\d+))?)?", pattern.strip() or "0")
    ranges = (
        range(int(first), int(last or first) + 1, int(step or 1)) for first, last, step in spans
    )
    return [time for times in ranges for time in times[:_MOST_TIME_POINTS]]


def _transform(root: Element, setup: Setup, time: int) -> np.ndarray:
    """The 4×4 matrix that places a view's (x, y, z). Of those listed, the last is applied first."""
    view = f"ViewRegistrations/ViewRegistration[@timepoint='{time}'][@setup='{setup.number}']"
    whole = np.eye(4)
    for affine in root.iterfind(f"{view}/ViewTransform/affine"):
        whole = whole @ np.array([*(affine.text or "").split(), 0, 0, 0, 1], float).reshape(4, 4)
    return whole


def _origin_voxels(transform: np.ndarray) -> Sizes:
    """Only if the view is neither turned nor flipped, as bbseg's coordinates cannot be."""
    if not np.array_equal(np.sign(transform[:3, :3]), np.eye(3)):
        return NO_ORIGIN
    return tuple((transform[:3, 3] / transform.diagonal()[:3])[::-1].tolist())
