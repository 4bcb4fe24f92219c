"""The directory of a CZI file, which says which planes it really holds.

pylibCZIrw gives only the number of steps along each axis, and lists the blocks only from 6.1.
"""

import struct
from dataclasses import dataclass

from bbseg.read.images import files
from bbseg.read.images.failures import damaged, unsupported

_DIRECTORY_ADDRESS = 84
_ENTRY = struct.Struct("<2xiqii6xi")
_DIMENSION = struct.Struct("<4sii4xi")


@dataclass(frozen=True)
class Block:
    """One tile of one plane. `start` and `size` are by axis, with Y and X on the stage."""

    pixel_type: int
    compression: int
    start: dict[str, int]
    size: dict[str, int]


def full_size_blocks(path: str) -> list[Block]:
    """The blocks, without those of the pyramid."""
    with files.open_binary(path) as file:
        header = file.read(_DIRECTORY_ADDRESS + 8)
        if not header.startswith(b"ZISRAWFILE"):
            raise damaged(path, "it does not begin as a CZI file does")
        file.seek(struct.unpack_from("<q", header, _DIRECTORY_ADDRESS)[0])
        header = file.read(160)
        if not header.startswith(b"ZISRAWDIRECTORY"):
            raise damaged(path, "its directory is missing")
        blocks, length = [], files.size(path)
        for _ in range(struct.unpack_from("<i", header, 32)[0]):
            pixel_type, address, part, compression, count = _ENTRY.unpack(file.read(_ENTRY.size))
            if part:
                raise unsupported(path, "its voxels in several files", "Save it as one in ZEN.")
            if address >= length:
                raise damaged(path, "it ends before its last plane")
            listed = (_DIMENSION.unpack(file.read(_DIMENSION.size)) for _ in range(count))
            sides = {name.rstrip(b"\0").decode(): values for name, *values in listed}
            if all(sides[axis][2] >= sides[axis][1] for axis in "YX"):
                start, size = ({axis: side[i] for axis, side in sides.items()} for i in (0, 1))
                blocks.append(Block(pixel_type, compression, start, size))
    return blocks
