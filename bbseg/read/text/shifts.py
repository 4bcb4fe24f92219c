"""Tables of the shifts between channels."""

from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.text.columns import role_column, unit_um, words
from bbseg.read.text.rows import Rows, as_number, read_rows


def read_shifts(path: str | Path) -> np.ndarray:
    """A row for each channel: z, y and x in voxels, and perhaps the growth of z with each slice."""
    rows = read_rows(path)
    columns = rows.coordinates()
    if columns is None:
        return rows.numbers(rows.unnamed_columns())
    for name in (rows.header[column] for column in columns):
        if unit_um(name):
            raise BbsegError(
                f"{path} gives {name}, but shifts are in voxels. Divide them by the voxel size, "
                "and name the columns z, y and x."
            )
    _check_order(rows, columns)
    growth = role_column(rows.header, "growth", columns)
    if growth is None and len(rows.header) == 4 and words(rows.header[3]) in ([], ["dz"]):
        growth = None if 3 in columns else 3
    return rows.numbers(columns if growth is None else [*columns, growth])


def _check_order(rows: Rows, taken: list[int]) -> None:
    column = role_column(rows.header, "channel", taken)
    numbers = [] if column is None else list(map(as_number, rows.texts(column)))
    if numbers != sorted(numbers) and (np.diff(sorted(numbers)) == 1).all():
        raise BbsegError(
            f"{rows.path} lists its channels out of order. Sort its rows; or, if they follow "
            "--channels, remove the column of channel numbers."
        )
