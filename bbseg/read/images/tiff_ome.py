"""OME-TIFF: XML, in a TIFF file or a companion, that says which page holds each plane."""

from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.images import files, tiff_calibration
from bbseg.read.images.failures import CONVERT
from bbseg.read.images.gaps import no_planes
from bbseg.read.images.image import Image, unreadable
from bbseg.read.images.tiff_file import check_page, opened
from bbseg.read.images.tiff_listed import ABSENT, listed_image
from bbseg.read.images.xml_text import read_xml

_MODULO_AXES = {"lambda": "E", "tile": "P"}


@dataclass
class Header:
    """The XML of a set of files, and what has been found out about those files."""

    root: Element
    path: str
    _pages: dict[str, int] = field(default_factory=dict)
    _found: dict[str, str | None] = field(default_factory=dict)

    def holder(self, entry: Element) -> str | None:
        """The file of a TiffData, or None if it is missing. The header's own may be renamed."""
        uuid, own = entry.find("{*}UUID"), self.root.get("UUID")
        if uuid is None or (own and (uuid.text or "").strip() == own):
            return self.path
        name = uuid.get("FileName", "")
        if name not in self._found:
            self._found[name] = files.beside(self.path, name)
            named = (other.get("FileName") for other in self.root.iterfind(".//{*}UUID"))
            if not self._found[name] and not own and all(other == name for other in named):
                self._found[name] = None if files.suffix(self.path) == ".ome" else self.path
        return self._found[name]

    def page_count(self, path: str) -> int:
        if path not in self._pages:
            with opened(path) as tiff:
                self._pages[path] = len(tiff.pages)
                check_page(tiff.pages[-1])
        return self._pages[path]


def find_header(path: str, page: Any) -> Header | None:
    """The XML in a file's first page, or in the file that it points to."""
    try:
        root = ElementTree.fromstring(page.description.strip()) if page.is_ome else None
    except ElementTree.ParseError:
        return None
    if root is None or (pointer := root.find("{*}BinaryOnly")) is None:
        return None if root is None else Header(root, path)
    named = pointer.get("MetadataFile", "")
    other = files.beside(path, named)
    if other is None or files.resolved(other) == files.resolved(path):
        return None
    if files.suffix(other) in (".ome", ".xml"):
        return Header(read_xml(other), other)
    with opened(other) as tiff:
        return Header(ElementTree.fromstring(tiff.pages.first.description.strip()), other)


def companion_images(path: str) -> list[Image]:
    header = Header(read_xml(path), path)
    if header.root.find(".//{*}TiffData") is None:
        raise BbsegError(f"{path} names no TIFF files, so it is no companion of any. {CONVERT}")
    return images(header)


def images(header: Header) -> list[Image]:
    """Empty if the XML does not fit the pages, as when another program cropped them."""
    found: list[Image] = []
    elsewhere: list[Image] = []  # those of which no file is here
    elements = header.root.findall("{*}Image")
    for element in elements:
        entries = element.findall("{*}Pixels/{*}TiffData")
        entries = entries or [Element("TiffData")] * (len(elements) == 1)
        holders = list(map(header.holder, entries))
        if None in holders:
            lost = entries[holders.index(None)].findall("{*}UUID")[0].get("FileName")
            image = unreadable(
                element.get("Name", ""),
                f"{header.path} is one of a set of files, of which {lost} is missing. Put them all "
                "in one folder, under their first names.",
            )
            (found if any(holders) else elsewhere).append(image)
        elif entries:
            found += _images(header, element, entries, list(filter(None, holders)))
    return found or elsewhere[:1]


def _images(
    header: Header, element: Element, entries: list[Element], holders: list[str]
) -> list[Image]:
    (pixels,) = element.findall("{*}Pixels")
    first_page = int(entries[0].get("IFD", 0))
    name, paths = element.get("Name", ""), tuple(dict.fromkeys(holders))
    if first_page >= header.page_count(holders[0]):
        return [unreadable(name, f"The acquisition stopped before {name} in {header.path}.")]
    with opened(holders[0]) as tiff:
        page = tiff.pages[first_page]
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in "TCZYX"}
        if (page.imagedepth, page.imagelength, page.imagewidth) != (1, sizes["Y"], sizes["X"]):
            return []
        sizes["C"] = max(sizes["C"] // page.samplesperpixel, 1)
        sources = [tiff_calibration.from_ome(pixels)]
        sources += [tiff_calibration.from_tags(tiff, page)] if tiff.is_imagej else []
    axes = pixels.get("DimensionOrder", "XYZCT")[:1:-1]
    planes = _planes(header, entries, holders, {axis: sizes[axis] for axis in axes})
    axes, planes, other_axis = _with_modulo_axes(header.root, element, axes, planes)
    image = listed_image(axes, paths, planes)
    calibration = tiff_calibration.merged(*sources)
    is_companion = files.suffix(header.path) in (".ome", ".xml")
    paths = (*image.paths, *(header.path,) * is_companion)
    return [replace(image, name=name, paths=paths, other_axis=other_axis, **calibration)]


def _planes(
    header: Header, entries: list[Element], holders: list[str], sizes: dict[str, int]
) -> np.ndarray:
    counts = tuple(sizes.values())
    planes = np.full((no_planes(header.path, counts).size, 2), ABSENT, np.int32)
    firsts = np.array([[int(entry.get(f"First{axis}", 0)) for axis in sizes] for entry in entries])
    firsts -= firsts.min(axis=0) * (firsts.max(axis=0) >= counts)  # some programs count from 1
    numbers = {path: number for number, path in enumerate(dict.fromkeys(holders))}
    for entry, holder, first in zip(entries, holders, firsts, strict=True):
        if (first < counts).all():
            start, page = int(np.ravel_multi_index(first, counts)), int(entry.get("IFD", 0))
            listed = int(entry.get("PlaneCount") or entry.get("NumPlanes") or "IFD" in entry.attrib)
            count = min(
                listed or len(planes), header.page_count(holder) - page, len(planes) - start
            )
            if count > 0:
                planes[start : start + count, 0] = numbers[holder]
                planes[start : start + count, 1] = range(page, page + count)
    return planes.reshape(*counts, 2)


def _with_modulo_axes(
    root: Element, image: Element, axes: str, planes: np.ndarray
) -> tuple[str, np.ndarray, str]:
    """OME has only five axes, so an annotation folds wavelengths, angles or phases into them."""
    others = []
    referred = {reference.get("ID") for reference in image.iterfind(".//{*}AnnotationRef")}
    notes = (n for n in root.iterfind("{*}StructuredAnnotations/*") if n.get("ID") in referred)
    for along in (along for note in notes for along in note.iterfind(".//{*}Modulo/*")):
        count = len(along.findall("{*}Label"))
        if "Start" in along.attrib:
            span = float(along.get("End", 0)) - float(along.get("Start", 0))
            count = round(span / float(along.get("Step", 1))) + 1
        place, kind = axes.index(along.tag[-1]), along.get("Type", "other")
        if count > 1 and planes.shape[place] % count == 0:
            planes = planes.reshape(*planes.shape[:place], -1, count, *planes.shape[place + 1 :])
            axes = axes[: place + 1] + _MODULO_AXES.get(kind, "O") + axes[place + 1 :]
            others += [kind] * (kind not in _MODULO_AXES)
    return axes, planes, " and ".join(others)
