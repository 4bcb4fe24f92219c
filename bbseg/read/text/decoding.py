"""Text files as people, Windows and spreadsheets save them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer

from bbseg.errors import BbsegError, StorageError
from bbseg.files.retries import reason, retrying

# Left to choose among all, charset-normalizer reads "x (µm)" in cp1252 as Big5.
NARROW = ["utf_8", "cp1252", "latin_1"]
ENCODINGS = [*NARROW, "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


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
    if "\0" in (text := decode(data)):
        raise BbsegError(f"{path} is not a text file. Save it as plain text.")
    text = re.sub(r"\r{1,2}\n|\r", "\n", text).rstrip("\x1a")
    if text.count("\n") > limit.lines:
        raise too_large
    return text


def decode(data: bytes, encodings: list[str] = ENCODINGS) -> str:
    """A word or two needs `NARROW`, since it would also pass for UTF-16."""
    ranked = charset_normalizer.from_bytes(
        data, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False
    )
    # It ranks by how much like prose the text looks, and so puts "βIII" in UTF-8 below "Î²III".
    return str(min(ranked, key=lambda each: each.encoding != "utf_8" or "\0" in str(each)))
