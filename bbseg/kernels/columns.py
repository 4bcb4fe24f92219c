"""Tables as dictionaries of columns, and finding rows by their sorted keys."""

from collections.abc import Iterable

import numpy as np

Columns = dict[str, np.ndarray]


def stacked(tables: Iterable[Columns]) -> Columns:
    """The rows of one or more tables, in order."""
    every = list(tables)
    return {name: np.concatenate([table[name] for table in every]) for name in every[0]}


def chosen(table: Columns, rows: np.ndarray | slice | int) -> Columns:
    if isinstance(rows, np.ndarray):  # `take` is several times as fast on short rows
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return {name: column.take(rows, axis=0) for name, column in table.items()}
    return {name: column[rows] for name, column in table.items()}


def rows_of(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of each of `wanted` among the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(np.shape(wanted), -1)
    rows = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[rows] == wanted, rows, -1)


def rows_by_group(groups: np.ndarray) -> dict[int, np.ndarray]:
    """The ascending rows of each group that is not negative."""
    order = np.argsort(groups, kind="stable")
    order = order[groups[order] >= 0]
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    return dict(zip(groups[order[firsts]].tolist(), np.split(order, firsts)[1:], strict=True))
