"""From napari's image layers to a stack on disk, which another process can segment."""

import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from napari.layers import Image

from bbseg.errors import BbsegError
from bbseg.grid import Grid, default_block


@dataclass(frozen=True)
class Stack:
    """One layer with channels, or a layer for each channel."""

    layers: tuple[Image, ...]

    def __str__(self) -> str:
        return " + ".join(layer.name for layer in self.layers)

    @property
    def voxel_size_um(self) -> tuple[float, ...]:
        first = self.layers[0]
        scale = (
            first.scale
            if self._channel_axis in (None, 3)
            else np.delete(first.scale, self._channel_axis)
        )
        return tuple(np.abs(scale).tolist())

    @property
    def _channel_axis(self) -> int | None:
        """Of four axes, the channels are taken to be the shortest."""
        shape = _voxels(self.layers[0]).shape
        return int(np.argmin(shape)) if len(shape) == 4 else None

    def write(self, path: Path, cancelled: threading.Event) -> None:
        """As a (c, z, y, x) Zarr array, block by block."""
        arrays, axis = [_voxels(layer) for layer in self.layers], self._channel_axis
        shape = tuple(n for k, n in enumerate(arrays[0].shape) if k != axis)
        channels = len(arrays) if axis is None else arrays[0].shape[axis]
        grid = Grid(shape, default_block(shape, channels))
        target = zarr.create_array(
            path,
            shape=(channels, *shape),
            chunks=(1, *grid.block),
            dtype=np.result_type(*(array.dtype for array in arrays)),
            dimension_names=list("czyx"),
        )
        for block in grid:
            if cancelled.is_set():
                raise BbsegError("Cancelled.")
            if axis is None:
                voxels = np.stack([np.asarray(array[block.region]) for array in arrays])
            else:
                region = (*block.region[:axis], slice(None), *block.region[axis:])
                voxels = np.moveaxis(np.asarray(arrays[0][region]), axis, 0)
            target[:, *block.region] = voxels


def stacks_among(layers: Any) -> list[Stack]:
    """Volumes of one shape are offered together first, as channels, and then one by one."""
    images = [each for each in layers if isinstance(each, Image) and "close-up" not in each.name]
    volumes = [each for each in images if each.ndim == 3 and not each.rgb]
    by_shape: dict[tuple[int, ...], list[Image]] = {}
    for layer in volumes:
        by_shape.setdefault(tuple(_voxels(layer).shape), []).append(layer)
    together = [Stack(tuple(group)) for group in by_shape.values() if len(group) > 1]
    coloured = [each for each in images if each.ndim + each.rgb == 4]
    return together + [Stack((layer,)) for layer in coloured + volumes]


def _voxels(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data
