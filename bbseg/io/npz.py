"""Tables as .npz files.

NumPy parses each column's header as Python code, which takes longer than all else in reading a
small table, and in Python 3.11 fails now and then if two threads do so.
"""

import io
import re
import zipfile

import numpy as np

from bbseg.kernels.columns import Columns

HEADER = re.compile(rb"'descr': '([^']+)', 'fortran_order': (True|False), 'shape': \((.*?)\).*\n")


def encoded(table: Columns, compress: bool = False) -> bytes:
    buffer, method = io.BytesIO(), zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    # NumPy's own compression takes several times as long, and saves little more.
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1) as archive:
        for name, column in table.items():
            if (column := np.asarray(column)).dtype.hasobject:
                raise TypeError("A table cannot hold Python objects.")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, column)
    return buffer.getvalue()


def decoded(data: bytes) -> Columns:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {n.removesuffix(".npy"): _column(archive.read(n)) for n in archive.namelist()}


def _column(data: bytes) -> np.ndarray:
    if not (header := HEADER.search(data)):
        raise ValueError("A column has no header.")
    kind, fortran, sides = header.groups()
    shape = [int(side) for side in sides.split(b",") if side]
    values = np.frombuffer(data, kind.decode(), offset=header.end()).copy()
    return values.reshape(shape, order="F" if fortran == b"True" else "C")
