"""Images whose header lists the file and the page of every plane."""

import numpy as np

from bbseg.read.images import files
from bbseg.read.images.image import Image
from bbseg.read.images.tiff_file import check_page, opened
from bbseg.read.images.tiff_light import as_light
from bbseg.read.images.tiff_pixels import ListedPixels, page_chunk

ABSENT = -1
_PAGES_CHECKED = 32


def listed_image(axes: str, paths: tuple[str, ...], planes: np.ndarray) -> Image:
    """`planes` has `axes`, and then the number of a file and of a page in it, or `ABSENT`."""
    axes = "".join(axis for axis, n in zip(axes, planes.shape, strict=False) if n > 1)
    planes = planes.reshape(*(n for n in planes.shape[:-1] if n > 1), 2)
    recorded = np.asarray(planes[..., 0] != ABSENT)
    held = np.unique(planes[recorded], axis=0)
    for file, number in files.spread(held.tolist(), _PAGES_CHECKED):
        with opened(paths[file]) as tiff:
            check_page(tiff.pages[number])
    with opened(paths[held[0, 0]]) as tiff:
        page = tiff.pages[int(held[0, 1])]
        image = Image(
            axes + page.axes,
            recorded.shape + page.shape,
            page.dtype,
            (1,) * len(axes) + page_chunk(paths[0], page, page.shape),
            ListedPixels(paths, planes, page.shape, page.dtype),
            tuple(sorted(paths[file] for file in np.unique(held[:, 0]))),
            recorded=recorded,
        )
        return as_light(image, page)
