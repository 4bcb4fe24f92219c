"""Vaa3D's raw stacks: a short header, and then the voxels."""

import math
import struct

import numpy as np

from bbseg.read.images import files
from bbseg.read.images.failures import damaged
from bbseg.read.images.image import Image
from bbseg.read.images.raw import RawPixels

SIGNATURE = b"raw_image_stack_by_hpeng"
_TYPES = {1: "u1", 2: "u2", 4: "f4"}
_SIZES_START = len(SIGNATURE) + 3


def images(path: str) -> list[Image]:
    with files.open_binary(path) as file:
        header = file.read(_SIZES_START + 16).ljust(_SIZES_START + 16, b"\0")
    order = {b"L": "<", b"B": ">"}.get(header[len(SIGNATURE) : len(SIGNATURE) + 1], "")
    (code,) = struct.unpack_from(f"{order}H", header, len(SIGNATURE) + 1)
    if not header.startswith(SIGNATURE) or not order or code not in _TYPES:
        raise damaged(path, "it does not begin as a Vaa3D raw stack does")
    dtype = np.dtype(order + _TYPES[code])
    # Early versions gave the sizes in 16 bits. Only the file's length tells which this is.
    short = struct.unpack_from(f"{order}4H", header, _SIZES_START)
    is_early = _SIZES_START + 8 + math.prod(short) * dtype.itemsize == files.size(path)
    sizes = short if is_early else struct.unpack_from(f"{order}4I", header, _SIZES_START)
    pixels = RawPixels.packed(path, _SIZES_START + (8 if is_early else 16), sizes[::-1], dtype)
    return [Image("CZYX", pixels.shape, dtype, pixels.chunk, pixels.checked(), (path,))]
