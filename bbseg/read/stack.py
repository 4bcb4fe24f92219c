"""Any input as one lazy (c, z, y, x) stack."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bbseg.config import Input
from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape
from bbseg.read.images import arrays, files, find_images, is_path, selection, wrapped
from bbseg.read.images.axes import check_channels, resolve_axes
from bbseg.read.images.failures import damaged, reading
from bbseg.read.images.identity import fingerprint
from bbseg.read.images.image import NO_UNIT, Image, extent

MOST_CHANNELS = 64
LONGEST_SIDE = 2**24
MOST_BYTES = 2**50
LARGEST_CHUNK_BYTES = 2**33
# No light microscope samples outside these (z, y, x) bounds; a default 72 or 300 dpi does.
FINEST_VOXEL_UM = 0.002
COARSEST_VOXEL_UM = (500.0, 40.0, 40.0)


@dataclass(frozen=True)
class View:
    """The chosen time point, channels and region of an image."""

    image: Image
    axes: str
    time: int
    channels: tuple[int, ...]
    roi: Region

    def read(self, region: Region, dtype: np.dtype) -> np.ndarray:
        spans = [range(r.start, r.stop)[side] for r, side in zip(self.roi, region, strict=True)]
        box = tuple(slice(span.start, span.start + len(span)) for span in spans)
        runs = list(self._channel_runs()) if all(extent(box)) else []
        if [tuple(range(first, first + count)) for first, count in runs] == [self.channels]:
            return np.require(
                self._in_order(self.image.pixels(self._key(box, *runs[0]))), dtype, "W"
            )
        out = np.empty((len(self.channels), *extent(box)), dtype)
        for first, count in runs:
            part = self._in_order(self.image.pixels(self._key(box, first, count)))
            for place, channel in enumerate(self.channels):
                if first <= channel < first + count:
                    out[place] = part[channel - first]
        return out

    def of_array(self, array: Any, dtype: np.dtype) -> Any:
        """The same part of a NumPy or Dask array, without a copy where that is possible."""
        first, last = min(self.channels), max(self.channels)
        if self._has_samples_within_channels:
            first, last = 0, self._length("C") * self._length("S") - 1
        part = self._in_order(array[self._key(self.roi, first, last - first + 1)])
        if self.channels != tuple(range(first, last + 1)):
            part = part[[channel - first for channel in self.channels]]
        return part if part.dtype == dtype else part.astype(dtype)

    @property
    def _has_samples_within_channels(self) -> bool:
        return "C" in self.axes and "S" in self.axes

    def _length(self, letter: str) -> int:
        return self.image.shape[self.axes.index(letter)] if letter in self.axes else 1

    def _channel_runs(self) -> list[tuple[int, int]]:
        """The first channel and the length of each run of channels that is read in one go."""
        if self._has_samples_within_channels:
            return [(0, self._length("C") * self._length("S"))]
        # Channels that the file stores together are read together, with any between them.
        chunk = dict(zip(self.axes, self.image.chunk, strict=True))
        together = chunk.get("C") or chunk.get("S") or 1
        ordered = np.sort(self.channels)
        apart = (np.diff(ordered) > 1) & (np.diff(ordered // together) > 0)
        runs = np.split(ordered, np.flatnonzero(apart) + 1)
        return [(int(run[0]), int(run[-1] - run[0]) + 1) for run in runs]

    def _key(self, box: Region, first: int, count: int) -> Region:
        sides = dict(zip("TZYX", (slice(self.time, self.time + 1), *box), strict=True))
        for letter in "CS":
            whole = self._has_samples_within_channels
            sides[letter] = slice(0, self._length(letter)) if whole else slice(first, first + count)
        return tuple(sides.get(letter, slice(0, 1)) for letter in self.axes)

    def _in_order(self, part: Any) -> Any:
        order = sorted(range(len(self.axes)), key=lambda i: "CSZYX".find(self.axes[i]))
        lengths = dict(zip(self.axes, part.shape, strict=True))
        channels = lengths.get("C", 1) * lengths.get("S", 1)
        return part.transpose(order).reshape(channels, *(lengths.get(a, 1) for a in "ZYX"))


@dataclass(frozen=True)
class Stack:
    """Holds no open file, so it can be sent to a task; unless `array` is set, no voxels either."""

    name: str
    shape: Shape
    dtype: np.dtype
    voxel_size_um: tuple[float, ...]
    origin_um: tuple[float, ...]
    channel_names: tuple[str, ...]
    axes: str
    identity: dict[str, Any]
    paths: tuple[str, ...]
    warnings: tuple[str, ...]
    native_chunk: Shape  # the (z, y, x) that the file must decode at once
    array: Any = field(repr=False, compare=False)
    view: View = field(repr=False, compare=False)

    def read(self, region: Region) -> np.ndarray:
        """All channels of a (z, y, x) region."""
        return wrapped.checked(reading(self.name, self.view.read, region, self.dtype), self.name)


def open_stack(source: Any, settings: Input | None = None, *, labels: bool = False) -> Stack:
    """Open a path, folder, glob pattern, URL or array, and check that it can be read.

    A file of `labels` gives its stored numbers, not the colours that its palette shows them in.
    """
    name = files.absolute(source) if is_path(source) else "the array"
    images = [(image.indices or image) if labels else image for image in find_images(source)]
    return select_stack(images, settings or Input(), name)


def select_stack(images: list[Image], settings: Input, name: str) -> Stack:
    """The stack that `settings` picks from the images of the source called `name`."""
    label = files.name(name)
    image, scene_notes = selection.choose_scene(images, settings.scene, label)
    dtype = _check_image(image, name)
    axes, axis_notes = resolve_axes(image, settings.axes, label)
    if settings.axes is None and settings.channels is None:
        check_channels(image, axes, label)
    lengths = dict(zip(axes, image.shape, strict=True))
    names = selection.channel_names(image, axes)
    if settings.channels is None:
        channels, channel_notes = selection.usual_channels(image, len(names))
    else:
        channels, channel_notes = selection.choose_channels(names, settings.channels, label), ()
    if len(channels) > MOST_CHANNELS:
        raise BbsegError(
            f"{label} ({image.outline()}) would have {len(channels)} channels; the limit is "
            f"{MOST_CHANNELS}. Correct the order with --axes, or pick some with --channels."
        )
    time = selection.choose_time(image, axes, settings.time, label)
    whole = tuple(lengths.get(letter, 1) for letter in "ZYX")
    view = View(image, axes, time, channels, selection.choose_region(whole, settings.roi))
    size_um, size_notes = _voxel_size(image, settings, whole, label)
    image_notes = [n for n in image.warnings if n != NO_UNIT or settings.voxel_size_um is None]
    chunk = dict(zip(axes, image.chunk, strict=True))
    array = arrays.held_array(image)
    identity = reading(name, fingerprint, image.paths) if image.paths else {}
    if array is None:
        reading(name, _read_corners, view, dtype)
    else:
        identity["array"] = reading(name, arrays.fingerprint, array)
    return Stack(
        name=name,
        shape=(len(channels), *extent(view.roi)),
        dtype=dtype,
        voxel_size_um=size_um,
        origin_um=_origin_um(image, view.roi, size_um),
        channel_names=tuple(names[channel] for channel in channels),
        axes=axes.replace("-", ""),
        identity={"name": label, "image": f"{image.name} {image.outline()}".strip(), **identity},
        paths=image.paths,
        warnings=(*scene_notes, *axis_notes, *channel_notes, *image_notes, *size_notes),
        native_chunk=tuple(min(chunk.get(a, 1), n) for a, n in zip("ZYX", whole, strict=True)),
        array=None if array is None else wrapped.checked_array(view.of_array(array, dtype), name),
        view=view,
    )


def _check_image(image: Image, name: str) -> np.dtype:
    """Refuse what cannot be a stack; return the type in which its voxels are served."""
    if image.dtype.kind not in "biuf" or len(image.shape) < 2 or min(image.shape) < 1:
        raise BbsegError(
            f"{name} is not an image: found {image.outline()}. "
            "bbseg needs integers or real numbers along two or more axes."
        )
    itemsize = image.dtype.itemsize
    if max(image.shape) > LONGEST_SIDE or math.prod(image.shape) * itemsize > MOST_BYTES:
        raise damaged(name, f"its header claims an impossible size, {image.outline()}")
    if math.prod(image.chunk) * itemsize > LARGEST_CHUNK_BYTES and arrays.held_array(image) is None:
        raise BbsegError(
            f"{name} claims pieces of {'×'.join(map(str, image.chunk))} voxels, too large to "
            "decode. If the file is sound, save it again in smaller chunks or tiles."
        )
    widened = {"bool": "uint8", "float16": "float32"}
    return np.dtype(widened.get(image.dtype.name, image.dtype.name))


def _voxel_size(
    image: Image, settings: Input, shape: Shape, label: str
) -> tuple[tuple[float, ...], tuple[str, ...]]:
    if settings.voxel_size_um is not None:
        return settings.voxel_size_um, ()
    # A stack that was taken from the top down has a negative step.
    recorded = [abs(size or 0.0) for size in image.voxel_size_um]
    z, y, x = (
        size if FINEST_VOXEL_UM <= size <= most else None
        for size, most in zip(recorded, COARSEST_VOXEL_UM, strict=True)
    )
    lateral = x or y
    size_um = (z or lateral, y or lateral, lateral) if lateral else (1.0, 1.0, 1.0)
    if x and y and (z or shape[0] == 1):
        return size_um, ()
    if not any(recorded):
        found = "records no voxel size"
    elif x and y and not recorded[0]:
        found = "records no z step"
    else:
        found = f"records an implausible voxel size, {'×'.join(f'{s:.3g}' for s in recorded)} µm"
    assumed = "×".join(f"{size:.4g}" for size in size_um)
    return size_um, (f"{label} {found}; assuming {assumed} µm. Set it with --voxel-size Z,Y,X.",)


def _origin_um(image: Image, roi: Region, size_um: tuple[float, ...]) -> tuple[float, ...]:
    given = np.array([image.origin_um, image.origin_voxels], float)
    if NO_UNIT in image.warnings:  # the origin is in the unit of the voxel size, whatever that is
        given[0] *= [
            used / abs(own or used) for used, own in zip(size_um, image.voxel_size_um, strict=True)
        ]
    in_um, in_voxels = np.where(np.isfinite(given), given, 0)
    return tuple((in_um + (in_voxels + [side.start for side in roi]) * size_um).tolist())


def _read_corners(view: View, dtype: np.dtype) -> None:
    """Decode the first and the last voxel, so that a missing codec or a cut file shows at once."""
    for side in (slice(0, 1), slice(-1, None)):
        view.read((side,) * 3, dtype)
