"""Tables in text files: their rows, their cells, and a header that names the coordinates."""

import csv
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.text.columns import axis_columns, names_a_role
from bbseg.read.text.decoding import SMALL, Limit, read_text

LONGEST_LINE = 10_000
_LARGEST_NUMBER = 1e30  # beyond it, squares of distances would overflow
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Not comments: a spreadsheet's faulty #DIV/0! or #N/A, and names such as "cell #2" or "#ff0000".
_COMMENT = re.compile(r"(^ *|(?<=[\d.\]])\s*|(?<=[,;]) +)#(?![A-Z/0]+[!?]|N/A).*|#(?!\w).*|^```.*")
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
        texts = [self.texts(column) for column in columns]
        values = [list(map(self._number, cells, self.lines)) for cells in texts]
        self._check_marks(texts)
        return np.array(values, float).T

    def _check_marks(self, columns: list[list[str]]) -> None:
        """Refuse a comma or point that may as well group thousands as start decimals."""
        cells = list(itertools.chain(*columns))
        commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
        if not commas or any(len(c) > 1 and all("," in cell for cell in c) for c in columns):
            return  # a whole column of them is one of decimals
        for marked in (commas, points):
            if marked and all(map(_THOUSANDS.fullmatch, marked)):
                raise BbsegError(
                    f"{self.path} has {marked[0]}, which could mean thousands or decimals. Save "
                    "its numbers with a decimal point and no thousands separator."
                )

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
    header = _Header([], " ", commented=True)
    lines: list[int] = []
    rows: list[list[str]] = []
    for line, text in enumerate(read_text(path, limit).translate(_LOOKALIKES).split("\n"), 1):
        bare = _COMMENT.sub("", text[: LONGEST_LINE + 1]) if "#" in text or "`" in text else text
        if len(bare) > LONGEST_LINE:
            raise BbsegError(
                f"{path}, line {line} is over the limit of {LONGEST_LINE:,} characters. "
                "Put each row on a line of its own."
            )
        cells = _cells(bare, "" if header.commented else header.separator)
        if any(cells) and (rows or _is_data(cells, not header.commented)):
            if cells[0].lower() in ("total", "sum", "mean", "average"):
                raise BbsegError(f"{path}, line {line} sums up the others. Remove it.")
            lines.append(line)
            rows.append(cells)
        elif not rows and line < SMALL.lines and (header.commented or any(cells)):
            found = _Header.of(bare if any(cells) else text[:LONGEST_LINE], not any(cells))
            header = found if len(axis_columns(found.names)) >= 2 else header
    if not rows:
        raise BbsegError(f"{path} holds no {content}.")
    return Rows(path, header.fitted(rows[0], path), lines, rows)


def _is_data(cells: list[str], after_header: bool) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    # "Figure 2" is a title, but "1, O.5" is a row with a typing mistake.
    likely = after_header or all(re.search(r"\d", cell) for cell in cells)
    return 2 * numbers > len(cells) or (numbers > 0 and likely)


def _cells(text: str, separator: str) -> list[str]:
    """Split at `separator` if the line has it, and otherwise at what it does have."""
    # A tab at the start is an empty cell only where tabs are what separates.
    text = (text.rstrip() if "\t" in text.strip() else text.strip()).rstrip(",;").strip("[] ")
    words = text.split()
    if len(words) > 1 and all(_NUMBER.fullmatch(word) and word[-1] != "," for word in words):
        return words  # any commas are decimal commas
    separator = separator if separator.strip(" ") and separator in text else _separator(text)
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _separator(text: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", text)
    return next((mark for mark in ";\t|," if mark in unquoted), " ")


@dataclass(frozen=True)
class _Header:
    names: list[str]
    separator: str
    commented: bool

    @classmethod
    def of(cls, text: str, commented: bool) -> "_Header":
        """From a line such as "# columns: x (µm) y (µm) z (µm)"."""
        text = re.sub(r"(?<=\w) (?=[(\[])", "", re.sub(r"^\s*#+\s*([\w ]+:)?", "", text))
        return cls(_cells(text, ""), _separator(text.strip()), commented)

    def fitted(self, row: list[str], path: str | Path) -> list[str]:
        """The names lined up with the first row; none if they are only a remark."""
        names, axes = self.names, sorted(axis_columns(self.names).values())
        if axes == [0, 1, 2] and len(row) != len(names) and not _NUMBER.fullmatch(row[0]):
            names, axes = ["", *names], [1, 2, 3]  # the rows' own names have no heading
        elif self.commented:
            if axes != [0, 1, 2] and not (len(names) == len(row) and names_a_role(names)):
                return []
        elif len(row) == len(names) + 1 and row[0] == "1" and names_a_role(names):
            return ["", *names]  # R numbers its rows in a column that has no name
        elif axes[-1] >= len(row):
            raise BbsegError(
                f"{path} has {len(names)} names in its header, but {len(row)} values in its first "
                "row. Give each column one name, or put # before a title."
            )
        if self.separator == " " and len(names) > len(row) > max(axes) + 1:  # "growth of z"
            return [*names[: len(row) - 1], " ".join(names[len(row) - 1 :])]
        return names + [""] * (len(row) - len(names))
