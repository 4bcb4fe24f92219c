"""NRRD files, with their voxels attached or in one file beside them. pynrrd reads the header."""

import bz2
import gzip
import math
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape
from bbseg.read.images import attributes, files
from bbseg.read.images.failures import damaged, optional_library, unsupported
from bbseg.read.images.image import NO_UNIT, Image, Pixels, Sizes, extent
from bbseg.read.images.raw import RawPixels
from bbseg.read.text.decoding import NARROW, decode
from bbseg.read.units import length_um, plain_micro

_LONGEST_HEADER_BYTES = 2**20
_STREAMS: dict[str, Any] = {"gzip": gzip, "gz": gzip, "bzip2": bz2, "bz2": bz2}


@dataclass(frozen=True)
class StreamPixels:
    """Decompresses from the start and keeps only what is wanted, so a file may exceed memory."""

    unpacked: RawPixels
    start: int
    encoding: str

    def __call__(self, region: Region) -> np.ndarray:
        out = np.empty(extent(region), self.unpacked.dtype)
        with files.open_binary(self.unpacked.path) as file:
            file.seek(self.start)
            with _STREAMS[self.encoding].open(file) as stream:
                for piece in self.unpacked.pieces(region, out):
                    stream.seek(piece.offset)
                    piece.put(stream.read(piece.length))
        return out


@dataclass(frozen=True)
class TextPixels:
    path: str
    start: int
    shape: Shape
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        text = (files.whole(self.path) or b"")[self.start :].replace(b",", b" ")
        return np.fromstring(text, self.dtype, sep=" ").reshape(self.shape)[region]


def images(path: str) -> list[Image]:
    library = optional_library("nrrd", path, "pynrrd")
    with files.open_binary(path) as file:
        header = library.read_header(_header_lines(file))
        start = file.tell()
    header = {key.replace(" ", ""): value for key, value in header.items()}
    shape = tuple(map(int, header["sizes"][::-1]))
    dtype = library.reader._determine_datatype(header)  # it has no public way to name the type
    pixels, data = _pixels(path, start, header, shape, dtype)
    axes = _axes(header)
    size_um, origin_um, unitless = _placement(header, axes)
    # A stream cannot skip anything, so it is best read in whole planes; and text is read whole.
    outer = len(axes) - max(axes.find("Y"), axes.find("X"), 1) - 1
    outer *= not isinstance(pixels, TextPixels)
    image = Image(
        axes[::-1],
        shape,
        dtype,
        pixels.chunk if isinstance(pixels, RawPixels) else (1,) * outer + shape[outer:],
        pixels,
        tuple(dict.fromkeys([path, data])),
        voxel_size_um=size_um,
        origin_um=origin_um,
        warnings=(NO_UNIT,) * unitless,
    )
    return [image]


def _header_lines(file: IO[bytes]) -> list[str]:
    """As text, since pynrrd would drop the µ of µm from bytes."""
    lines = []
    while file.tell() < _LONGEST_HEADER_BYTES and (line := file.readline(2**16).strip()):
        text = decode(line, NARROW)
        lines.append(plain_micro(text) if text.startswith(("units", "space units")) else text)
    return lines


def _pixels(
    path: str, start: int, header: dict[str, Any], shape: Shape, dtype: np.dtype
) -> tuple[Pixels, str]:
    """The voxels, and the file that holds them."""
    data: str | None = path
    if named := header.get("datafile"):
        if named.startswith("LIST") or "%" in named:
            raise unsupported(path, "its voxels in several files", "Save it as one .nrrd file.")
        data, start = files.beside(path, named), 0
    if data is None:
        raise BbsegError(f"{path} keeps its voxels in {named}, which is missing. Put it beside it.")
    with files.open_binary(data) as file:
        file.seek(start)
        for _ in range(header.get("lineskip", 0)):
            if not file.readline():
                raise damaged(data, "it ends before its voxels")
        start = file.tell()
    encoding, skip = header["encoding"].lower(), header.get("byteskip", 0)
    if encoding == "raw":
        at_end = max(files.size(data) - math.prod(shape) * dtype.itemsize, start)
        offset = at_end if skip < 0 else start + skip
        return RawPixels.packed(data, offset, shape, dtype).checked(), data
    if encoding in _STREAMS and skip >= 0:
        return StreamPixels(RawPixels.packed(data, skip, shape, dtype), start, encoding), data
    if encoding in ("ascii", "text", "txt") and skip >= 0:
        return TextPixels(data, start + skip, shape, dtype), data
    raise unsupported(
        path, f"the encoding {encoding} with a byte skip of {skip}", "Save it with gzip."
    )


def _directions(header: dict[str, Any]) -> np.ndarray:
    """A row for each axis, of NaN where it is not one of space."""
    rows = header.get("spacedirections", ())
    width = max((len(row) for row in rows if row is not None), default=1)
    return np.array([[math.nan] * width if row is None else row for row in rows], float)


def _steps(header: dict[str, Any]) -> np.ndarray:
    """The spacing of each axis, fastest first; NaN where there is none."""
    if "spacedirections" in header:
        return np.linalg.norm(_directions(header), axis=1)
    return np.abs(header.get("spacings", np.full(header["dimension"], math.nan)))


def _axes(header: dict[str, Any]) -> str:
    """Fastest first. Unlabelled axes of space are X, Y and Z in turn, wherever they point."""
    steps = _steps(header)
    kinds, labels = (header.get(key, [""] * len(steps)) for key in ("kinds", "labels"))
    axes = ""
    for kind, label, step in zip(kinds, labels, steps, strict=True):
        if (named := attributes.axis_letter(label)) != "Q":
            axes += named
        elif kind not in ("", "???", "none", "domain", "space"):
            axes += "T" if kind == "time" else "C"
        else:
            axes += "Q" if np.isnan(step) and not np.isnan(steps).all() else "?"
    free = [axis for axis in "XYZ" if axis not in axes]
    for axis in free * (axes.count("?") <= len(free)):
        axes = axes.replace("?", axis, 1)
    return axes.replace("?", "Q")


def _placement(header: dict[str, Any], axes: str) -> tuple[Sizes, tuple[float, ...], bool]:
    """Voxel size and origin as (z, y, x) in µm, and whether that unit was assumed."""
    spatial, steps = [i for i, axis in enumerate(axes) if axis in "XYZ"], _steps(header)
    units = header.get("spaceunits") or [header.get("units", [""] * len(axes))[i] for i in spatial]
    sizes = {
        axes[i]: length_um(steps[i], unit or "um")
        for i, unit in zip(spatial, units, strict=False)
        if steps[i] > 0
    }
    origin = {}
    # Only if the axes run along those of space: bbseg's coordinates cannot turn or flip.
    if "spacedirections" in header and np.array_equal(
        np.sign(_directions(header)[spatial]), np.eye(3)
    ):
        sides = zip(spatial, np.nan_to_num(header.get("spaceorigin", ())), units, strict=False)
        origin = {axes[i]: length_um(value, unit or "um") for i, value, unit in sides}
    origin_um = tuple(origin.get(axis) or 0.0 for axis in "ZYX")
    return tuple(map(sizes.get, "ZYX")), origin_um, bool(sizes) and not any(units)
