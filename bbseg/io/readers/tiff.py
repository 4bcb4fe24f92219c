"""TIFF in its dialects: plain, BigTIFF, ImageJ, OME and Zeiss LSM."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

from bbseg.errors import BbsegError
from bbseg.grid import Shape
from bbseg.io.readers import files
from bbseg.io.readers.image import Image, Sizes, Stacked, damaged
from bbseg.io.readers.raw import RawPixels
from bbseg.io.readers.tiff_pixels import OpenTiff, TiffPixels, segment_shape
from bbseg.io.units import length_um

_PAGES_CHECKED = 256
_SIGNS_OF_DAMAGE = ("invalid page offset", "invalid offset to first", "corrupt", "circular")


def images(path: str) -> list[Image]:
    with _refusing_damage(path):
        opened = OpenTiff(path)
        tiff = opened.file
        found = [
            _image(path, tiff, number)
            for number, series in enumerate(tiff.series)
            if number == 0 or not (tiff.is_lsm or series.keyframe.is_reduced)  # thumbnails
        ]
    if not found:
        raise damaged(path, "it holds no image")
    return _joined_pages(path, found)


@contextmanager
def _refusing_damage(path: str) -> Iterator[None]:
    """tifffile logs a broken chain of pages and returns those before the break: a silent loss."""
    messages: list[str] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage().rpartition("> ")[2])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    for message in messages:
        if any(sign in message for sign in _SIGNS_OF_DAMAGE):
            raise damaged(path, message)


def _image(path: str, tiff: Any, number: int) -> Image:
    series = tiff.series[number]
    layout, shape = series.keyframe, tuple(map(int, series.shape))
    promised = (tiff.imagej_metadata or {}).get("images", 0) if not tiff.is_ome else 0
    if promised > sum(s.size // (layout.imagelength * layout.imagewidth) for s in tiff.series):
        raise damaged(path, f"it holds fewer than the {promised} planes that its header describes")
    paths = _check_pages(path, series)
    pixels: RawPixels | TiffPixels
    if paths == (path,) and not series.is_multifile and series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        pixels = RawPixels.packed(path, series.dataoffset, shape, dtype).checked()
        chunk: Shape = (1,) * len(shape)
    else:
        leading = [math.prod(shape[k:]) for k in range(len(shape))].index(layout.size)
        pixels = TiffPixels(path, number, shape, leading)
        chunk = (1,) * leading + _page_chunk(layout, shape[leading:])
    size_um, channel_names = _calibration(tiff, series, number)
    return Image(
        _axes(tiff, series),
        shape,
        series.dtype,
        chunk,
        pixels,
        paths,
        name=series.name or "",
        voxel_size_um=size_um,
        channel_names=channel_names,
    )


def _axes(tiff: Any, series: Any) -> str:
    axes = "".join(a if a in "TCZYXSP" else "P" if a in "MR" else "Q" for a in series.axes.upper())
    described = tiff.shaped_metadata and "axes" in tiff.shaped_metadata[0]
    # Given no axes, tifffile saves any third-last axis of length 3 or 4 as the planes of RGB.
    if series.kind == "shaped" and not described and axes.endswith("QSYX"):
        return axes.replace("S", "Q")
    return axes


def _page_chunk(layout: Any, shape: Shape) -> Shape:
    if layout.is_final:
        return (1,) * len(shape)
    if [n for n in shape if n > 1] != [n for n in layout.shaped if n > 1]:
        return shape
    sides = zip(segment_shape(layout), layout.shaped, strict=True)
    chunk = (min(side, n) for side, n in sides if n > 1)
    return tuple(next(chunk) if n > 1 else 1 for n in shape)


def _check_pages(path: str, series: Any) -> tuple[str, ...]:
    """Refuse missing and cut-off planes; return the files that hold the series."""
    holders = {path}
    count = 1 if series.is_truncated else len(series)
    # OME-TIFF lists its planes, so looking at all of them reads nothing more.
    for index in (
        range(count) if series.kind == "ome" else files.spread(range(count), _PAGES_CHECKED)
    ):
        page = series[index]
        if page is None:
            raise BbsegError(
                f"{path} lacks plane {index} of the {count} that its header describes. If it is "
                "one of a set of files, put them all in one local folder, under their first names."
            )
        handle, layout = page.parent.filehandle, page.keyframe
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > handle.size:
            raise damaged(handle.name, f"it ends before plane {index} of {count} does")
        stored = sum(page.databytecounts)
        unpacked = layout.size * layout.bitspersample // 8
        if len(page.dataoffsets) < math.prod(layout.chunked) or (
            layout.compression == 1 and not layout.is_tiled and stored < unpacked
        ):
            size = f"{layout.imagelength}×{layout.imagewidth}"
            raise damaged(handle.name, f"its header claims planes of {size} in {stored:,} bytes")
        if page.parent is not series.parent or series.is_multifile:
            holders.add(files.absolute(handle.path) if files.is_local(path) else path)
    return tuple(sorted(holders))


def _joined_pages(path: str, found: list[Image]) -> list[Image]:
    """A script that appends slices one by one leaves a series for each; they are one stack."""
    first = found[0]
    alike = all((i.shape, i.dtype, i.name) == (first.shape, first.dtype, "") for i in found)
    if len(found) == 1 or not alike or first.axes not in ("YX", "YXS", "SYX", "CYX"):
        return found
    pixels = Stacked(tuple(image.pixels for image in found), first.dtype)
    shape, chunk = (len(found), *first.shape), (1, *first.chunk)
    size_um = first.voxel_size_um
    return [Image("Q" + first.axes, shape, first.dtype, chunk, pixels, (path,), "", size_um)]


def _calibration(tiff: Any, series: Any, number: int) -> tuple[Sizes, tuple[str, ...]]:
    """Voxel size and channel names."""
    if series.kind == "ome":
        pixels = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")[number]
        sizes = tuple(
            length_um(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm"))
            for a in "ZYX"
        )
        channels = pixels.findall("{*}Channel")
        return sizes, tuple(channel.get("Name") or channel.get("Fluor", "") for channel in channels)
    if tiff.is_lsm:
        lsm = tiff.lsm_metadata
        names = lsm.get("ChannelColors", {}).get("ColorNames", ())
        return tuple(length_um(lsm[f"VoxelSize{a}"], "m") for a in "ZYX"), tuple(names)
    page, imagej = series.keyframe, tiff.imagej_metadata or {}
    unit = imagej.get("unit", {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit))
    lateral = [
        length_um(ratio[1] / ratio[0], imagej.get(key, unit)) if ratio and ratio[0] else None
        for tag, key in (("YResolution", "yunit"), ("XResolution", "unit"))
        for ratio in [page.tags.valueof(tag)]
    ]
    depth = length_um(imagej.get("spacing"), imagej.get("zunit", unit))
    return (depth, *lateral), _imagej_channel_names(imagej)


def _imagej_channel_names(imagej: dict[str, Any]) -> tuple[str, ...]:
    """Slice labels are channel names if every slice repeats them."""
    labels, channels = list(imagej.get("Labels", ())), imagej.get("channels", 1)
    names = labels[:channels]
    repeated = channels > 1 and labels == names * (len(labels) // channels)
    return tuple(names) if repeated else ()
