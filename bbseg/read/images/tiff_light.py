"""From the numbers in TIFF pages to light: their compression, palette and polarity."""

from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC, TIFF

from bbseg.read.images.failures import unsupported
from bbseg.read.images.image import Image, lossy
from bbseg.read.images.palettes import inverted, is_display_ramp, with_palettes

_LOSSY = ("JPEG", "JP2000", "WEBP", "APERIO")
_NOT_LIGHT = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)


def as_light(image: Image, page: Any, series: Any = None) -> Image:
    """`page` is the image's first. Given their `series`, each page may have its own palette."""
    path, codec = image.paths[0], getattr(page.compression, "name", str(page.compression))
    if page.compression not in TIFF.DECOMPRESSORS:
        raise unsupported(path, f"TIFF's compression {codec}")
    if page.photometric in _NOT_LIGHT or (
        page.photometric == PHOTOMETRIC.YCBCR and "JPEG" not in codec
    ):
        raise unsupported(path, f"colours in {page.photometric.name}", "Save it as RGB.")
    if any(name in codec for name in _LOSSY):
        image = replace(image, warnings=(*image.warnings, lossy(codec)))
    if page.photometric == PHOTOMETRIC.MINISWHITE and not _is_only_shown_inverted(image, page):
        return inverted(image, page.bitspersample)
    # Beside channels of its own, and in a microscope's file, a colour table is only for display.
    has_palette = page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None
    if not has_palette or {"C", "S"} & set(image.axes) or page.parent.is_lsm:
        return image
    tables, leading = page.colormap.T[np.newaxis], image.shape[:0]
    if (
        series is not None
        and not page.parent.is_imagej
        and len(series) == np.prod(image.shape[:-2])
    ):
        tables = np.array([other.aspage().colormap.T for other in series])
        leading = image.shape[:-2]
    # Unlike other programs, microscopes and ImageJ also run their tables from bright to dark.
    is_display = page.parent.is_imagej or page.is_ome
    if all(is_display_ramp(table, is_display) for table in np.unique(tables, axis=0)):
        return image
    return with_palettes(image, tables, leading)


def _is_only_shown_inverted(image: Image, page: Any) -> bool:
    """ImageJ sets white-is-zero for an inverting display, and stores the light as it is.

    It also keeps that mark from files that it has read, so only a dark background can tell.
    """
    if not page.parent.is_imagej:
        return False
    plane = tuple(
        slice(0, min(n, 1024) if a in "YX" else 1)
        for a, n in zip(image.axes, image.shape, strict=True)
    )
    return image.dtype.kind != "u" or np.median(image.pixels(plane)) < 2 ** (page.bitspersample - 1)
