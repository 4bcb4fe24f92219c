"""Tables as .npz files.

NumPy parses each column's header as Python code, which takes longer than all else in reading a
small table, and in Python 3.11 fails now and then if two threads do so. `zipfile` handles only the
archive's directory, since libdeflate packs, unpacks and checks columns several times as fast.
"""

import io
import re
import struct
import zipfile
from collections.abc import Collection
from typing import Any

import imagecodecs
import numpy as np

from bbseg.kernels.columns import Columns

HEADER = re.compile(rb"'descr': '([^']+)', 'fortran_order': (True|False), 'shape': \((.*?)\).*\n")
# Before each member. It ends in the lengths of the member's name and extras, which follow it.
MEMBER = struct.Struct("<26xHH")
# The last bytes of an archive, with the count of its members.
END = struct.Struct("<10xH10x")


def encoded(table: Columns, compress: bool = False) -> bytes:
    buffer, members = io.BytesIO(), []
    for name, column in table.items():
        if (column := np.asarray(column)).dtype.hasobject:
            raise TypeError("A table cannot hold Python objects.")
        np.lib.format.write_array(file := io.BytesIO(), column)
        data, member = file.getvalue(), zipfile.ZipInfo(f"{name}.npy")
        member.file_size, member.CRC = len(data), imagecodecs.deflate_crc32(data)
        if compress:  # higher levels take several times as long, and save little more
            data = bytes(imagecodecs.deflate_encode(data, level=1, raw=True))
            member.compress_type = zipfile.ZIP_DEFLATED
        member.compress_size, member.header_offset = len(data), buffer.tell()
        buffer.writelines([member.FileHeader(), data])
        members.append(member)
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.filelist += members
    return buffer.getvalue()


def decoded(data: bytes, only: Collection[str] | None = None) -> Columns:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    if (len(members),) != END.unpack(data[-END.size :]):
        raise ValueError("A column is lost.")
    return {name: _column(_content(data, members[name])) for name in only or members}


def _content(data: bytes, member: zipfile.ZipInfo) -> memoryview:
    name, extras = MEMBER.unpack_from(data, member.header_offset)
    found: Any = memoryview(data)[member.header_offset + MEMBER.size :]
    if found[:name] != member.filename.encode():
        raise ValueError("A column has two names.")
    found = found[name + extras :][: member.compress_size]
    if member.compress_type == zipfile.ZIP_DEFLATED:
        found = imagecodecs.deflate_decode(found, raw=True, out=member.file_size)
    if imagecodecs.deflate_crc32(found) != member.CRC:
        raise ValueError("A column does not fit its checksum.")
    return memoryview(found)


def _column(data: memoryview) -> np.ndarray:
    if not (header := HEADER.search(data)):
        raise ValueError("A column has no header.")
    kind, fortran, sides = header.groups()
    shape = [int(side) for side in sides.split(b",") if side]
    values = np.frombuffer(data, kind.decode(), offset=header.end()).copy()
    return values.reshape(shape, order="F" if fortran == b"True" else "C")
