"""Frames of a video, decoded by the ffmpeg program.

A program and not a library, because the Python bindings' packages link GPL codecs.
"""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Region
from bbseg.read.images.failures import damaged, optional_library
from bbseg.read.images.image import extent

# A frame can depend on a key frame that is shown up to this many frames before the nearest one.
_LEAD_FRAMES = 32


@dataclass(frozen=True)
class Video:
    codec: str
    height: int
    width: int
    bits: int
    times_s: tuple[float, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("u1" if self.bits == 8 else "<u2")

    def frames(self, data: bytes, region: Region, path: str) -> np.ndarray:
        """A (z, y, x) region of the video `data`, in grey."""
        (z, y, x), shape = region, extent(region)
        steps = np.diff(self.times_s)
        if z.start > _LEAD_FRAMES and steps.min() > 0:
            seek = ["-seek_timestamp", "1", "-noaccurate_seek"]
            seek += ["-ss", f"{self.times_s[z.start - _LEAD_FRAMES]:.6f}"]
            first = f"gte(t,{self.times_s[z.start] - steps.min() / 2:.6f})"
        else:
            seek, first = [], f"gte(n,{z.start})"
        grey = "gray" if self.bits == 8 else f"gray{self.bits}le"
        filters = f"select='{first}',format={grey},crop={shape[2]}:{shape[1]}:{x.start}:{y.start}"
        output = ["-vf", filters, "-fps_mode", "passthrough", "-frames:v", str(shape[0])]
        voxels, _ = _ffmpeg(data, [*seek, "-xerror"], [*output, "-f", "rawvideo"], path)
        if len(voxels) != np.prod(shape) * self.dtype.itemsize:
            raise damaged(path, f"some of the slices {z.start} to {z.stop - 1} do not decode")
        return np.frombuffer(voxels, self.dtype).reshape(shape)


def describe_video(data: bytes, path: str) -> Video:
    """From the list of its packets, which takes no decoding."""
    output, log = _ffmpeg(data, [], ["-c", "copy", "-f", "framecrc"], path)
    listing = output.decode()
    header = dict(re.findall(r"^#(\w+) 0: *(.*?)\s*$", listing, re.MULTILINE))
    stamps = sorted(map(int, re.findall(r"^0, *-?\d+, *(-?\d+),", listing, re.MULTILINE)))
    width, height = map(int, header["dimensions"].split("x"))
    deep = re.search(r"Video: .*, (?:gray|\w+p)(\d+)[lb]e", log)
    times_s = tuple(float(stamp * Fraction(header["tb"])) for stamp in stamps)
    return Video(header["codec_id"], height, width, int(deep[1]) if deep else 8, times_s)


def _ffmpeg(data: bytes, before: list[str], after: list[str], path: str) -> tuple[bytes, str]:
    """Its output and its log, given the options for its input and for its output."""
    try:
        program = optional_library("imageio_ffmpeg", path, "imageio-ffmpeg").get_ffmpeg_exe()
    except RuntimeError as error:
        raise BbsegError(f"Reading {path} needs the ffmpeg program. Install it.") from error
    with tempfile.TemporaryDirectory(prefix="bbseg-") as folder:
        # A pipe would not do: the index of an MP4 file is at its end.
        Path(folder, "video").write_bytes(data)
        # Only plain containers: ffmpeg would also follow a playlist to other files.
        source = ["-format_whitelist", "mov,matroska,avi,nut,hevc", *before, "-i", "video"]
        options = ["-hide_banner", "-nostdin", "-nostats", "-copyts", "-threads", "1"]
        command = [program, *options, *source, "-map", "0:v:0", *after, "-"]
        done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    log = done.stderr.decode(errors="replace")
    if done.returncode < 0 or "Cannot allocate memory" in log:
        raise BbsegError(f"ffmpeg was killed while it read {path}, perhaps for want of memory.")
    if done.returncode:
        raise damaged(path, f"ffmpeg says: {log.strip().rpartition(chr(10))[2]}")
    return done.stdout, log
