"""From images as files describe them to scenes with only the axes that a stack has."""

from dataclasses import dataclass, replace

import numpy as np

from bbseg.grid import Region
from bbseg.read.images.gaps import without_gaps
from bbseg.read.images.image import Image, Pixels

_MOST_POSITIONS = 100_000


def as_scenes(images: list[Image]) -> list[Image]:
    parts = (part for image in images for part in _split_positions(image))
    return [_wavelengths_as_channels(without_gaps(part)) for part in parts]


@dataclass(frozen=True)
class _Position:
    pixels: Pixels
    axis: int
    index: int

    def __call__(self, region: Region) -> np.ndarray:
        key = (*region[: self.axis], slice(self.index, self.index + 1), *region[self.axis :])
        return self.pixels(key).squeeze(self.axis)


def _split_positions(image: Image) -> list[Image]:
    """An image for each stage position or tile, so that these are chosen like any other scene."""
    axis = image.axes.find("P")
    if axis < 0:
        return [image]
    rest = replace(
        image,
        axes=image.axes[:axis] + image.axes[axis + 1 :],
        shape=image.shape[:axis] + image.shape[axis + 1 :],
        chunk=image.chunk[:axis] + image.chunk[axis + 1 :],
    )
    parts = []
    for index in range(min(image.shape[axis], _MOST_POSITIONS)):
        recorded = image.recorded
        if recorded is not None and axis < recorded.ndim:
            recorded = np.asarray(recorded.take(index, axis))
        name, pixels = (
            f"{image.name} position {index}".strip(),
            _Position(image.pixels, axis, index),
        )
        part = replace(rest, name=name, pixels=pixels, recorded=recorded, positions_um=())
        if len(image.positions_um) == image.shape[axis]:
            part = replace(part, origin_um=image.positions_um[index])
        parts += _split_positions(part)
    return parts


def _wavelengths_as_channels(image: Image) -> Image:
    """The bands of a spectral scan are channels; beside other channels, samples of each."""
    if "E" not in image.axes:
        return image
    sides = zip(image.axes, image.shape, strict=True)
    axes = "".join("-" if n == 1 and axis in "CSE" else axis for axis, n in sides)
    for letter in "CS":
        if letter not in axes:
            axes = axes.replace("E", letter, 1)
    other = image.other_axis or "wavelengths"
    return replace(image, axes=axes.replace("E", "O"), other_axis=other, is_spectral=True)
