"""Janelia's H5J: HDF5 with a video for each channel, and a frame for each slice."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bbseg.grid import Region
from bbseg.read.images import attributes, files, hdf5
from bbseg.read.images.gaps import planes_at
from bbseg.read.images.image import Image, Stacked, lossy
from bbseg.read.images.video import Video, describe_video
from bbseg.read.units import length_um


@dataclass(frozen=True)
class H5jPixels:
    path: str
    dataset: str
    video: Video

    def __call__(self, region: Region) -> np.ndarray:
        with hdf5.opened(self.path) as file:
            data = file[self.dataset][()].tobytes()
        return self.video.frames(data, region, self.path)


def is_layout_of(file: Any) -> bool:
    return getattr(file.get("Channels/Channel_0"), "ndim", 0) == 1


def hdf5_images(file: Any, path: str) -> list[Image]:
    group = file["Channels"]
    streams = [group[name] for name in sorted(group, key=files.natural_order)]
    videos = [describe_video(stream[()].tobytes(), path) for stream in streams]
    header = {**file.attrs, **group.attrs}

    def entry(key: str, default: Any) -> Any:
        return np.ravel(header.get(key, default))[0]

    # The codec pads each frame at the right and the bottom.
    height = min(entry("height", videos[0].height), videos[0].height - entry("pad_bottom", 0))
    width = min(entry("width", videos[0].width), videos[0].width - entry("pad_right", 0))
    depths = [len(video.times_s) for video in videos]
    counts = (len(videos), int(entry("frames", max(depths))))
    dtype = np.result_type(*(video.dtype for video in videos))
    # channel_spec has a letter for each channel: s for signal, r for reference.
    letters = attributes.text(entry("channel_spec", "")).ljust(len(streams))
    references = tuple(
        c
        for c, stream in enumerate(streams)
        if letters[c] == "r" or "reference" in attributes.text(stream.attrs.get("content_type"))
    )
    sizes = header.get("voxel_size", [entry(f"spc{axis}", 0) for axis in "xyz"])
    unit = attributes.text(entry("unit", "micron"))
    parts = (H5jPixels(path, s.name, video) for s, video in zip(streams, videos, strict=True))
    codecs = {video.codec for c, video in enumerate(videos) if c not in references} - {"ffv1"}
    image = Image(
        "CZYX",
        (*counts, int(height), int(width)),
        dtype,
        (1, 1, int(height), int(width)),
        Stacked.of(parts, dtype),
        (path,),
        voxel_size_um=tuple(length_um(size, unit) for size in sizes[::-1]),
        channel_names=tuple("reference" * (c in references) for c in range(len(streams))),
        warnings=tuple(lossy(codec.upper()) for codec in sorted(codecs)),
        reference_channels=references,
        recorded=planes_at(path, counts, enumerate(map(slice, depths))),
    )
    return [image]
