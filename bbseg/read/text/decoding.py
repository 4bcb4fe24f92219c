"""Text files as people, Windows and spreadsheets save them."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from bbseg.errors import BbsegError, StorageError
from bbseg.files.retries import reason, retrying

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Limit:
    """How large one kind of text file may be, and what to do with a larger one."""

    mebibytes: int
    lines: int
    remedy: str


SMALL = Limit(1, 10_000, "Check that it is the right file.")


def read_text(path: str | Path, limit: Limit = SMALL) -> str:
    """A file's text, whatever its encoding, with "\\n" for every line ending."""

    def read() -> bytes:
        with Path(path).expanduser().open("rb") as file:
            return file.read(limit.mebibytes * 2**20 + 1)

    try:
        data = retrying(path, read)
    except StorageError as error:
        raise StorageError(f"Cannot read {path}: {reason(error.__cause__ or error)}.") from error
    too_large = BbsegError(
        f"{path} is too large: the limit is {limit.lines:,} lines and {limit.mebibytes} MiB. "
        f"{limit.remedy}"
    )
    if len(data) > limit.mebibytes * 2**20 or data.count(b"\n") > 2 * limit.lines:
        raise too_large
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        raise BbsegError(f"{path} is damaged {error.encoding} text. Save it again.") from error
    if "\0" in text:
        raise BbsegError(f"{path} is not a text file. Save it as plain text.")
    text = re.sub(r"\r{1,2}\n|\r", "\n", text).rstrip("\x1a")
    if text.count("\n") > limit.lines:
        raise too_large
    return text


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows' Western code page."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding).lstrip("\ufeff")
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for encoding, halves in (("utf-16-le", data[1:400:2]), ("utf-16-be", data[0:400:2])):
        if data[:400].count(0) == halves.count(0) > len(halves) / 2:
            return data.decode(encoding)
    try:
        return data.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:  # by line: a Latin-1 comment may have been pasted into UTF-8
        return "".join(map(decode_line, data.splitlines(keepends=True))).lstrip("\ufeff")


def decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
