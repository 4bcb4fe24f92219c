"""Acquisitions that stopped early: leaving out what was never reached, and marking the rest."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.read.images.failures import damaged
from bbseg.read.images.image import Image, Pixels, extent, places, unreadable

_MOST_PLANES = 10**8
_COUNTED = {"Z": "slices", "C": "channels", "T": "time points", "P": "positions"}


def no_planes(path: str, counts: Shape) -> np.ndarray:
    """A blank for `Image.recorded`."""
    if not 0 < math.prod(counts) <= _MOST_PLANES:
        raise damaged(path, f"its header claims an impossible size, {math.prod(counts):,} planes")
    return np.zeros(counts, bool)


def planes_at(path: str, counts: Shape, indices: Iterable[tuple[int | slice, ...]]) -> np.ndarray:
    recorded = no_planes(path, counts)
    for index in indices:
        recorded[index] = True
    return recorded


@dataclass(frozen=True, eq=False)
class _Gapped:
    pixels: Pixels
    recorded: np.ndarray
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        leading = self.recorded.ndim
        if self.recorded[region[:leading]].all():
            return self.pixels(region)
        out = np.zeros(extent(region), self.dtype)
        for place, index in places(region, leading):
            if self.recorded[index]:
                plane = self.pixels((*(slice(i, i + 1) for i in index), *region[leading:]))
                out[place] = plane[(0,) * leading]
        return out


def without_gaps(image: Image) -> Image:
    """The image up to its last recorded plane, with zeros for those missing, and warnings."""
    recorded = image.recorded
    if recorded is None or recorded.all():
        return replace(image, recorded=None)
    if not recorded.any():
        scene = f"The scene {image.name}" if image.name else "The image"
        reason = "holds no voxels: the acquisition stopped before it. Choose another with --scene."
        return unreadable(image.name, f"{scene} in {image.paths[0]} {reason}")
    held = tuple(int(indices.max()) + 1 for indices in np.nonzero(recorded))
    recorded, warnings = recorded[tuple(map(slice, held))], list(image.warnings)
    lengths = dict(zip(image.axes, held, strict=False))
    warnings += [
        f"The acquisition stopped early: the file holds only {count} of its {planned} "
        f"{_COUNTED.get(axis, 'steps')}, and bbseg reads those."
        for axis, count, planned in zip(image.axes, held, image.shape, strict=False)
        if count < planned
    ]
    if not recorded.all():
        warnings.append(_missing(image.axes, recorded))
    return replace(
        image,
        shape=held + image.shape[len(held) :],
        pixels=_Gapped(image.pixels, recorded, image.dtype),
        channel_names=image.channel_names[: lengths.get("C")],
        warnings=tuple(warnings),
        recorded=None,
    )


def _missing(axes: str, recorded: np.ndarray) -> str:
    sides = zip(axes, np.nonzero(~recorded), recorded.shape, strict=False)
    spans = (
        f"{axis.lower()} {indices.min()}" + f" to {indices.max()}" * int(np.ptp(indices) > 0)
        for axis, indices, length in sides
        if length > 1
    )
    return (
        f"{np.count_nonzero(~recorded)} of {recorded.size} planes or views were never recorded "
        f"(within {', '.join(spans)}), as when an acquisition is stopped early. They count as "
        "missing, and read as zeros."
    )
