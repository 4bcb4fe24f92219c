"""Text files as people, Windows and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
# A spreadsheet's #DIV/0! or #N/A is a faulty cell; as a comment it would hide its row.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u200b": "", "\ufeff": ""})


def read_text(path: str | Path) -> str:
    """A file's text, whatever its encoding, with "\\n" for every line ending."""
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise BbsegError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise BbsegError(f"{path} is damaged {error.encoding} text. Save it again.") from error
    if "\0" in text:
        raise BbsegError(f"{path} is not a text file. Save it as plain text.")
    return re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for encoding, halves in (("utf-16-le", data[1:400:2]), ("utf-16-be", data[0:400:2])):
        if data[:400].count(0) == halves.count(0) > len(halves) / 2:
            return data.decode(encoding)
    # By line, since a Latin-1 comment may have been pasted into a UTF-8 file.
    return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def read_numbers(path: str | Path) -> np.ndarray:
    """A table of numbers as a 2-D float array, without its comments, header or row names."""
    rows = list(data_rows(path))
    if not rows:
        raise BbsegError(f"{path} holds no numbers.")
    named = not any(_NUMBER.fullmatch(cells[0]) for _, cells in rows)
    first_line, first = rows[0]
    table = []
    for line, cells in rows:
        if len(cells) != len(first):
            raise BbsegError(
                f"{path}, line {line}: {len(cells)} values, where line {first_line} has "
                f"{len(first)}. Every row needs the same number."
            )
        table.append([number(cell, path, line) for cell in cells[named:]])
    return np.array(table, dtype=float)


def data_rows(path: str | Path) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells, from the first row that is mostly numbers."""
    started = False
    for line, text in enumerate(read_text(path).translate(_LOOKALIKES).split("\n"), start=1):
        cells = _cells(_COMMENT.sub("", text).strip().rstrip(",;").strip("[] "))
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        # "Figure 2" is a title, but "1, O.5" is a row with a typing mistake.
        all_digits = all(re.search(r"\d", cell) for cell in cells)
        started = started or 2 * numbers > len(cells) or (numbers > 0 and all_digits)
        if started and any(cells):
            yield line, cells


def _cells(text: str) -> list[str]:
    words = text.split()
    if len(words) > 1 and all(_NUMBER.fullmatch(word) and word[-1] != "," for word in words):
        return words  # any commas are decimal commas
    for separator in ";\t|,":
        if separator in text and len(text) < csv.field_size_limit():
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]
    return [word.strip('"') for word in words]


def number(cell: str, path: str | Path, line: int) -> float:
    """A cell's value, written with a decimal point or a decimal comma."""
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        found = repr(cell[:40]) if cell else "an empty cell"
        raise BbsegError(f"{path}, line {line}: expected a number, found {found}.")
    return value
