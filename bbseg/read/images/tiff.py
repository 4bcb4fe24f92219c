"""TIFF in its dialects: plain, BigTIFF, ImageJ, OME, Micro-Manager and Zeiss LSM."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bbseg.read.images import files, tiff_calibration, tiff_micromanager, tiff_ome
from bbseg.read.images.failures import damaged
from bbseg.read.images.image import Image, Stacked
from bbseg.read.images.raw import RawPixels
from bbseg.read.images.tiff_file import check_page, opened
from bbseg.read.images.tiff_light import as_light
from bbseg.read.images.tiff_pixels import SeriesPixels, page_chunk

_PAGES_CHECKED = 256
_FIRST_NDTIFF = 2
_AXES = {**{axis: axis for axis in "TCZYXSPE"}, "M": "P", "R": "P"}
_OTHER_AXES = {"A": "angles", "H": "lifetime bins", "L": "exposures", "V": "events"}


def images(path: str) -> list[Image]:
    with opened(path) as tiff:
        found = _images(path, tiff) if tiff.pages else []
    if not found:
        raise damaged(path, "it holds no image")
    return found


def _images(path: str, tiff: Any) -> list[Image]:
    # tifffile takes a failed look for the index for its absence, and then reads a plain TIFF.
    is_indexed = (tiff.micromanager_metadata or {}).get("MajorVersion", 0) >= _FIRST_NDTIFF
    if is_indexed and files.is_local(path) and files.beside(files.resolved(path), "NDTiff.index"):
        kinds = {series.kind for series in tiff.series}
        if "ndtiff" not in kinds:
            raise ValueError("its NDTiff.index cannot be read")
    header = tiff_ome.find_header(path, tiff.pages.first)
    if tiff_micromanager.stack_index(tiff) is not None:
        return tiff_micromanager.images(path, tiff, header)
    if header and (found := tiff_ome.images(header)):
        return found
    found = [
        _image(path, tiff, number)
        for number, series in enumerate(tiff.series)
        if number == 0 or not (tiff.is_lsm or series.keyframe.is_reduced)  # thumbnails
    ]
    note = (
        "The file's OME-XML does not fit its pages, or lies in a companion file that is missing. "
        "Reading just this file, as a plain TIFF."
    )
    notes = (note,) * tiff.pages.first.is_ome
    return [replace(image, warnings=image.warnings + notes) for image in _joined_pages(found)]


def _image(path: str, tiff: Any, number: int) -> Image:
    series = tiff.series[number]
    layout, shape = series.keyframe, tuple(map(int, series.shape))
    promised = (tiff.imagej_metadata or {}).get("images", 0)
    if promised > sum(s.size // (layout.imagelength * layout.imagewidth) for s in tiff.series):
        raise damaged(path, f"it holds fewer than the {promised} planes that its header describes")
    count = 1 if series.is_truncated else len(series)
    # The index of Micro-Manager's NDTiff may leave planes out, and spread them over files.
    pages = [
        series[i] for i in files.spread(range(count), count if tiff.is_ndtiff else _PAGES_CHECKED)
    ]
    held = [page for page in pages if page is not None]
    for page in held:
        check_page(page)
    others = {page.parent.filehandle.path for page in held if page.parent is not tiff}
    pixels: RawPixels | SeriesPixels
    recorded = None
    if not series.is_multifile and len(held) == len(pages) and series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        pixels = RawPixels.packed(path, series.dataoffset, shape, dtype).checked()
        chunk = pixels.chunk
    else:
        leading = [math.prod(shape[k:]) for k in range(len(shape))].index(layout.size)
        pixels = SeriesPixels(path, number, shape, leading)
        chunk = (1,) * leading + page_chunk(path, layout, shape[leading:])
        if len(held) < len(pages):
            recorded = np.reshape([page is not None for page in series], shape[:leading])
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    calibration = tiff_calibration.merged(
        tiff_calibration.from_micromanager(summary, layout),
        tiff_calibration.from_tags(tiff, layout),
    )
    image = Image(
        _axes(tiff, series),
        shape,
        series.dtype,
        chunk,
        pixels,
        tuple(sorted({path, *others})),
        name=series.name or "",
        other_axis=" and ".join(_OTHER_AXES[a] for a in series.axes.upper() if a in _OTHER_AXES),
        recorded=recorded,
        **calibration,
    )
    return as_light(image, layout, series)


def _axes(tiff: Any, series: Any) -> str:
    axes = "".join(_AXES.get(a, "O" if a in _OTHER_AXES else "Q") for a in series.axes.upper())
    described = tiff.shaped_metadata and "axes" in tiff.shaped_metadata[0]
    # Given no axes, tifffile saves any third-last axis of length 3 or 4 as the planes of RGB.
    if series.kind == "shaped" and not described and axes.endswith("QSYX"):
        return axes.replace("S", "Q")
    return axes


def _joined_pages(found: list[Image]) -> list[Image]:
    """A script that appends slices one by one leaves a series for each; they are one stack."""
    first = found[0]
    alike = all((i.shape, i.dtype, i.name) == (first.shape, first.dtype, "") for i in found)
    if len(found) == 1 or not alike or first.axes not in ("YX", "YXS", "SYX", "CYX"):
        return found
    pixels = Stacked.of((image.pixels for image in found), first.dtype)
    shape, chunk = (len(found), *first.shape), (1, *first.chunk)
    return [
        replace(first, axes="Q" + first.axes, shape=shape, chunk=chunk, pixels=pixels, indices=None)
    ]
