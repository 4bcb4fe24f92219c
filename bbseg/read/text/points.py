"""Tables of points in groups, as people type them and napari saves them."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.text.columns import VOXEL_WORDS, role_column, unit_um, words
from bbseg.read.text.decoding import Limit
from bbseg.read.text.rows import Rows, as_number, read_rows

LIMIT = Limit(32, 100_000, "A few points on each neuron are enough.")
# Columns that napari and pandas add by themselves.
_COUNTERS: tuple[list[str], ...] = ([], ["index"], ["axis"], ["unnamed"])


@dataclass(frozen=True)
class Points:
    points: np.ndarray  # (n, 3) as z, y, x
    groups: list[str] | None  # None if the table has no such column
    in_um: bool | None  # None if the header names no unit


def read_points(path: str | Path) -> Points:
    rows = read_rows(path, LIMIT, "points")
    columns = rows.coordinates()
    if columns is None:
        found = rows.unnamed_columns()
        if len(found) != 4:
            raise BbsegError(
                f"{path} has {len(found)} columns, but points without a header need 4: z, y, x, "
                "and a name or number that is the same for all points on one neuron."
            )
        return Points(rows.numbers(found[:3]), _groups(rows, found[3]), None)
    group = _group_column(rows, columns)
    points, groups = rows.numbers(columns), None if group is None else _groups(rows, group)
    names = [rows.header[column] for column in columns]
    units = list(filter(None, map(unit_um, names)))
    in_voxels = any(VOXEL_WORDS.intersection(words(name)) for name in names)
    if not units:
        return Points(points, groups, False if in_voxels else None)
    if len(units) < 3:
        raise BbsegError(f"{path} mixes units: {', '.join(names)}. Give all three in one.")
    return Points(points * units, groups, True)


def _group_column(rows: Rows, taken: list[int]) -> int | None:
    if (named := role_column(rows.header, "group", taken)) is not None:
        return named
    if len(rows.header) == 4 and 3 not in taken:
        return 3
    spare = [c for c, n in enumerate(rows.header) if c not in taken and words(n) not in _COUNTERS]
    if len(spare) > 1:
        raise BbsegError(
            f"{rows.path} does not say which points lie on one neuron. Of its columns "
            f"{', '.join(rows.header[c] for c in spare)[:200]}, name the one that does 'group'."
        )
    return spare[0] if spare else None


def _groups(rows: Rows, column: int) -> list[str]:
    """Each row's group, with one spelling for 1 and 1.0."""
    names = rows.texts(column)
    for line, name in zip(rows.lines, names, strict=True):
        if name.lower() in ("", "nan", "#n/a"):
            raise BbsegError(f"{rows.path}, line {line}: the point has no group. Give it one.")
    return [
        name if (name.isdecimal() and len(name) > 15) or math.isnan(value) else f"{value:.15g}"
        for name, value in zip(names, map(as_number, names), strict=True)
    ]
