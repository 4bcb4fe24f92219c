"""Nikon ND2 files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.read.images import files
from bbseg.read.images.failures import optional_library
from bbseg.read.images.gaps import no_planes
from bbseg.read.images.image import NO_ORIGIN, Image, Sizes, gather, lossy
from bbseg.read.images.stage import on_image_axes


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    nd2 = optional_library("nd2", path)
    with files.open_binary(path) as stream, nd2.ND2File(stream) as file:
        yield file


@dataclass(frozen=True)
class Nd2Pixels:
    path: str
    shape: Shape
    leading: int  # how many of the first axes count frames

    def __call__(self, region: Region) -> np.ndarray:
        def part(index: Shape, rest: Region) -> np.ndarray:
            frame = file.read_frame(np.ravel_multi_index(index, self.shape[: self.leading]))
            return frame.reshape(self.shape[self.leading :])[rest].copy()

        with _opened(self.path) as file:
            return gather(region, self.leading, file.dtype, part)


def images(path: str) -> list[Image]:
    with _opened(path) as file:
        axes = "".join(axis if axis in "TPZCYXS" else "O" for axis in file.sizes)
        shape = tuple(file.sizes.values())
        leading = sum(axis not in "CYXS" for axis in axes)
        recorded = no_planes(path, shape[:leading])
        recorded.reshape(-1)[: None if file.is_legacy else file.attributes.sequenceCount] = True
        compression = file.attributes.compressionType
        channels = file.metadata.channels or []
        calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
        sizes = [
            s if known else None for s, known in zip(file.voxel_size(), calibrated, strict=True)
        ]
        positions = _positions_um(file, axes[:leading], recorded)
        if channels:
            # Unlike the camera's matrix, this one also says which way the stage counts.
            volume = channels[0].volume
            known = volume.pixelToStageTransformationMatrix or ()
            to_stage = known if any(known) else volume.cameraTransformationMatrix
            positions = tuple(on_image_axes(position, to_stage) for position in positions)
        image = Image(
            axes,
            shape,
            np.dtype(file.dtype),
            (1,) * leading + shape[leading:],
            Nd2Pixels(path, shape, leading),
            (path,),
            voxel_size_um=tuple(sizes[::-1]),
            origin_um=positions[0],
            positions_um=positions,
            channel_names=tuple(channel.channel.name for channel in channels),
            warnings=(lossy("JPEG 2000"),) * (compression == "lossy"),
            other_axis="the steps of a custom loop",
            recorded=recorded,
        )
    return [image]


def _positions_um(file: Any, axes: str, recorded: np.ndarray) -> tuple[Sizes, ...]:
    """Where the stage stood for the first frame of each position."""
    after = axes.find("P") + 1
    count, step = (
        (recorded.shape[after - 1], math.prod(recorded.shape[after:])) if after else (1, 1)
    )
    found: list[Sizes] = [NO_ORIGIN] * count
    for position in np.flatnonzero(recorded.reshape(-1)[::step][:count]).tolist():
        if channels := getattr(file.frame_metadata(position * step), "channels", None):
            found[position] = tuple(channels[0].position.stagePositionUm)[::-1]
    return tuple(found)
