"""A stack spread over files: one for each slice, each channel, or both."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from bbseg.errors import BbsegError, StorageError
from bbseg.grid import Region, Shape
from bbseg.read.images import files, remote, tiff_calibration, tiff_micromanager
from bbseg.read.images.failures import reading
from bbseg.read.images.file_names import Field, check_numbering, in_grid_order, varying_fields
from bbseg.read.images.formats import file_images
from bbseg.read.images.gaps import without_gaps
from bbseg.read.images.image import Image, extent, places, unreadable

_FILES_CHECKED = 24


@dataclass(frozen=True)
class SequencePixels:
    paths: tuple[str, ...]  # in the C order of `counts`
    counts: Shape
    shape: Shape  # of each file's image
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        out, leading = np.empty(extent(region), self.dtype), len(self.counts)

        def put(where: tuple[Shape, Shape]) -> None:
            path = self.paths[int(np.ravel_multi_index(where[1], self.counts))]
            out[where[0]] = reading(path, self.member(path).pixels, region[leading:])

        with ThreadPoolExecutor(remote.REQUESTS_AT_ONCE) as pool:
            list((map if files.is_local(self.paths[0]) else pool.map)(put, places(region, leading)))
        return out

    def member(self, path: str) -> Image:
        found = _member_images(path)
        if [(image.shape, image.dtype.name) for image in found] != [(self.shape, self.dtype.name)]:
            raise BbsegError(
                f"{path} ({', '.join(image.outline() for image in found)}) does not match "
                f"{files.name(self.paths[0])} ({'×'.join(map(str, self.shape))} {self.dtype}). "
                "The files of a stack must each hold one image, of one size and type; "
                "select them with a pattern in quotes, such as 'folder/stack_*.tif'."
            )
        return found[0]


def _member_images(path: str) -> list[Image]:
    found = list(map(without_gaps, file_images(path)))
    if len(found) == 1 and found[0].refusal:
        raise BbsegError(found[0].refusal)
    return found


def images(paths: list[str]) -> list[Image]:
    found = file_images(paths[0])
    # Each file of a multi-file OME-TIFF describes the whole set.
    described = {files.resolved(path) for image in found for path in image.paths}
    if len(paths) == 1 or set(map(files.resolved, paths)) <= described:
        return found
    fields = varying_fields(paths, found[0])
    if len(fields) == 1 and _is_whole_stack(found[0]) and fields[0].axis not in "TZ":
        fields = [replace(fields[0], axis="P")]
    positions = [field for field in fields if field.axis == "P"]
    if positions:
        return _scenes(paths, positions, found[0])
    try:
        return [_stack(paths, fields, _FILES_CHECKED)]
    except BbsegError as error:
        # Whole stacks that do not fit together are certainly no channels.
        stacks = [field for field in fields if field.axis == "N"]
        if not stacks or isinstance(error, StorageError):
            raise
        return _scenes(paths, stacks, found[0])


def _scenes(paths: list[str], positions: list[Field], first: Image) -> list[Image]:
    """Each position on its own, since they may differ in depth, voxel size and channels."""
    numbers = [{level: n for n, level in enumerate(field.levels)} for field in positions]
    groups = defaultdict(list)
    for path, *levels in zip(paths, *(field.values for field in positions), strict=True):
        groups[tuple(map(dict.__getitem__, numbers, levels))].append(path)
    found = []
    for place, group in sorted(groups.items()):
        name = " ".join(f"position {number}" for number in place)
        try:
            if len(group) > 1:
                parts = [
                    _stack(
                        group, varying_fields(group, first), max(_FILES_CHECKED // len(groups), 2)
                    )
                ]
            else:
                parts = file_images(group[0])
        except StorageError:
            raise
        except BbsegError as error:
            parts = [unreadable(name, error)]
        found += [replace(p, name=f"{name} {p.name}" if len(parts) > 1 else name) for p in parts]
    return found


def _stack(paths: list[str], fields: list[Field], files_checked: int) -> Image:
    first = _member_images(paths[0])[0]
    check_numbering(fields, paths, first)
    counts = tuple(len(field.levels) for field in fields)
    pixels = SequencePixels(in_grid_order(fields, paths), counts, first.shape, first.dtype)
    # A cut-off or foreign file most likely has an unusual size.
    by_size = sorted(paths, key=files.size) if files.is_local(paths[0]) else paths
    checked = dict.fromkeys([*by_size[:4], by_size[-1], *files.spread(paths, files_checked)])
    warnings = dict.fromkeys(note for path in checked for note in pixels.member(path).warnings)
    summary = tiff_calibration.from_micromanager(tiff_micromanager.summary_beside(paths[0]))
    known = tiff_calibration.merged(summary, tiff_calibration.Calibration(first.voxel_size_um, ()))
    size_um, listed = known["voxel_size_um"], known["channel_names"]
    if len(stacks := [field for field in fields if field.axis == "N"]) == 1:
        holders = dict(zip(stacks[0].values, paths, strict=True))
        own = (pixels.member(holders[level]).channel_names for level in stacks[0].levels)
        listed = listed or tuple(names[0] for names in own if len(names) == 1)
        if len(set(filter(None, listed))) == len(holders):  # the metadata names a channel for each
            fields = [replace(f, axis="C") if f.axis == "N" else f for f in fields]
    worded = [field for field in fields if isinstance(field.values[0], str)]
    channels = [field for field in fields if field.axis == "C"] or worded
    names = tuple(f"{field.word}{level}" for field in channels[:1] for level in field.levels)
    note = f"Reading the files as channels, in this order: {', '.join(names)}."
    if not worded and len(listed) == len(names):
        names = listed
    sides = zip(first.axes, first.shape, strict=True)
    inner = "".join(axis if n > 1 or axis in "YX" else "-" for axis, n in sides)
    return replace(
        first,
        axes="".join(field.axis for field in fields) + inner,
        shape=counts + first.shape,
        chunk=(1,) * len(counts) + first.chunk,
        pixels=pixels,
        paths=pixels.paths,
        name="",
        indices=None,
        voxel_size_um=size_um,
        channel_names=names or first.channel_names,
        warnings=(*warnings, *(note,) * any(field.axis == "C" for field in worded)),
        other_axis=" and ".join(f.word for f in fields if f.axis == "O") or first.other_axis,
    )


def _is_whole_stack(image: Image) -> bool:
    """Files that each have slices and channels are separate stacks."""
    long = {axis for axis, n in zip(image.axes, image.shape, strict=True) if n > 1}
    return {"Z", "C"} <= long or {"Z", "S"} <= long
