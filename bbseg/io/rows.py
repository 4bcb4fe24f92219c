"""Tables in text files: their rows, their cells, and a header that names the coordinates."""

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.io.columns import axis_columns, names_a_role
from bbseg.io.text import SMALL, Limit, read_text

LONGEST_LINE = 10_000
_LARGEST_NUMBER = 1e30  # beyond it, squares of distances would overflow
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
# Not comments: a spreadsheet's faulty #DIV/0! or #N/A, and names such as "cell #2" or "#ff0000".
_COMMENT = re.compile(r"(^ *|(?<=[\d.\]])\s*|(?<=[,;]) +)#(?![A-Z/0]+[!?]|N/A).*|#(?!\w).*")
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u200b": "", "\ufeff": ""})


@dataclass(frozen=True)
class Rows:
    """`header` is empty unless the file has one that names coordinates."""

    path: str | Path
    header: list[str]
    lines: list[int]
    cells: list[list[str]]

    def texts(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.cells]

    def numbers(self, columns: Iterable[int]) -> np.ndarray:
        values = [list(map(self._number, self.texts(column), self.lines)) for column in columns]
        return np.array(values, float).T

    def _number(self, cell: str, line: int) -> float:
        value = as_number(cell)
        if not abs(value) < _LARGEST_NUMBER:
            found = repr(cell[:40]) if cell else "an empty cell"
            raise BbsegError(f"{self.path}, line {line}: expected a number, found {found}.")
        return value

    def unnamed_columns(self) -> range:
        """The columns of a table that is read by position, without one of row names."""
        width = len(self.cells[0])
        for line, row in zip(self.lines, self.cells, strict=True):
            if len(row) != width:
                raise BbsegError(
                    f"{self.path}, line {line}: {len(row)} values, where line {self.lines[0]} has "
                    f"{width}. Every row needs the same number."
                )
        return range(not any(map(_NUMBER.fullmatch, self.texts(0))), width)

    def coordinates(self) -> list[int] | None:
        """The columns of z, y and x by the header; None if the table is read by position."""
        found = axis_columns(self.header)
        if len(found) == 3:
            for line, row in zip(self.lines, self.cells, strict=True):
                if len(row) > len(self.header):  # as from a stray comma, which moves the rest along
                    raise BbsegError(
                        f"{self.path}, line {line}: {len(row)} values, for {len(self.header)} "
                        "columns. Put text that holds a separator in quotes."
                    )
            return [found[axis] for axis in "zyx"]
        if found:
            (lacking,) = set("zyx") - set(found)
            raise BbsegError(
                f"{self.path} has the columns {', '.join(self.header)[:200]}, but none for "
                f"{lacking}. Name the coordinates z, y and x, in any order."
            )
        return None


def as_number(cell: str) -> float:
    """A cell's value, written with a decimal point or a decimal comma; NaN if it has none."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan


def read_numbers(path: str | Path) -> np.ndarray:
    """A table of numbers as a 2-D float array, without its comments, header or row names."""
    rows = read_rows(path)
    return rows.numbers(rows.unnamed_columns())


def read_rows(path: str | Path, limit: Limit = SMALL, content: str = "numbers") -> Rows:
    """The rows from the first that is mostly numbers, or that follows a header."""
    header: list[str] = []
    commented = False
    lines: list[int] = []
    rows: list[list[str]] = []
    for line, text in enumerate(read_text(path, limit).translate(_LOOKALIKES).split("\n"), 1):
        bare = _COMMENT.sub("", text[: LONGEST_LINE + 1]) if "#" in text else text
        if len(bare) > LONGEST_LINE:
            raise BbsegError(
                f"{path}, line {line} is over the limit of {LONGEST_LINE:,} characters. "
                "Put each row on a line of its own."
            )
        cells = _cells(bare)
        if any(cells) and (rows or _is_data(cells, bool(header) and not commented)):
            lines.append(line)
            rows.append(cells)
        elif not rows and line < SMALL.lines and (commented or any(cells) or not header):
            names = _names(bare if any(cells) else text[:LONGEST_LINE])
            if len(axis_columns(names)) >= 2:
                header, commented = names, not any(cells)
    if not rows:
        raise BbsegError(f"{path} holds no {content}.")
    return Rows(path, _fitted(header, commented, rows[0], path), lines, rows)


def _is_data(cells: list[str], after_header: bool) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    # "Figure 2" is a title, but "1, O.5" is a row with a typing mistake.
    likely = after_header or all(re.search(r"\d", cell) for cell in cells)
    return 2 * numbers > len(cells) or (numbers > 0 and likely)


def _cells(text: str) -> list[str]:
    # A tab at the start is an empty cell only where tabs are what separates.
    text = (text.rstrip() if "\t" in text.strip() else text.strip()).rstrip(",;").strip("[] ")
    words = text.split()
    if len(words) > 1 and all(_NUMBER.fullmatch(word) and word[-1] != "," for word in words):
        return words  # any commas are decimal commas
    separator = next((mark for mark in ";\t|," if mark in re.sub(r'"[^"]*"', "", text)), " ")
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _names(text: str) -> list[str]:
    """The cells of what may be a header, as in "# columns: x (µm) y (µm) z (µm)"."""
    text = re.sub(r"^\s*#+\s*([\w ]+:)?", "", text)
    return _cells(re.sub(r"(?<=\w) (?=[(\[])", "", text))


def _fitted(header: list[str], commented: bool, row: list[str], path: str | Path) -> list[str]:
    """The header lined up with the first row, or nothing if it is only a remark."""
    axes = sorted(axis_columns(header).values())
    if commented:
        if len(header) == len(row) and names_a_role(header):
            return header
        if axes != [0, 1, 2]:
            return []
    elif len(row) == len(header) + 1 and row[0] == "1" and names_a_role(header):
        return ["", *header]  # R numbers its rows in a column that has no name
    elif axes and axes[-1] >= len(row):
        raise BbsegError(
            f"{path} has {len(header)} names in its header, but {len(row)} values in its first "
            "row. Give each column one name, or put # before a title."
        )
    if len(header) > len(row) and (commented or len(row) == 4):  # a last name of several words
        return [*header[: len(row) - 1], " ".join(header[len(row) - 1 :])]
    return header + [""] * (len(row) - len(header))
