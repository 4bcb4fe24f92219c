"""The record of the files that a result holds.

A shard that is all zeros is not stored, so without it a missing one would read as empty.
"""

import math
import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Literal

from bbseg.errors import DamagedError, MissingError
from bbseg.files import objects, seals
from bbseg.files.folder import Folder
from bbseg.files.shards import index_bytes, without_checksum
from bbseg.store.checksums import CHECKSUMS
from bbseg.store.edit_log import LOG

CONTENTS = "bbseg/contents.json"
# Each file's bytes by its path, the checksum of an array's metadata, or None where they may change.
Sizes = dict[str, int | str | None]
Damage = dict[str, Literal["missing", "damaged"]]

SHARD = re.compile(r"(?P<array>.+)/c/(?P<position>\d+(/\d+)+)")
_LOOSE_FILES = (
    *("report.html", "bbseg/zarr.json"),
    *("labels/zarr.json", "labels/neurons/zarr.json", "labels/supervoxels/zarr.json"),
)
FOLDERS = ("labels/neurons", "labels/supervoxels", "bbseg/second_owners", "bbseg/tables", CHECKSUMS)
ARRAY_HEADER = re.compile(r"(\d+|labels/\w+/\d+|bbseg/second_owners)/zarr\.json")
_OWN = re.compile(
    r"(\d+|labels/\w+/\d+|bbseg/second_owners)/(zarr\.json|c(/\d+)+)"
    r"|bbseg/(checksums|tables(/parts(/\d+)?)?)/\w+\.npz"
)
_REWRITTEN = re.compile(r".*\.(json|html)|.*/(supervoxels|neurons)\.npz")
# A zip file ends in a record of this length, and a page in its last tag and some white space.
_ZIP_END, _ZIP_END_BYTES = b"PK\5\6", 22
_PAGE_END, _PAGE_END_BYTES = b"</html>", 64


def take_stock(root: Folder) -> None:
    """Record what the result holds now."""
    own = {name: _fixed(root, name, size) for name, size in own_files(root).items()}
    root.write_json(CONTENTS, seals.sealed(own | dict.fromkeys(filter(root.exists, _LOOSE_FILES))))


def own_files(root: Folder) -> dict[str, int]:
    """The bytes of each file of an array or a table, by its path."""
    return {
        path: size
        for folder in (*image_levels(root), *FOLDERS)
        for name, size in (root / folder).sizes().items()
        if _OWN.fullmatch(path := f"{folder}/{name}")
    }


def image_levels(root: Folder) -> list[str]:
    return [name for name in root.names() if name.isdecimal() and root.exists(f"{name}/zarr.json")]


def refresh(root: Folder, names: Iterable[str]) -> None:
    """Record these files as they are now, if the result has a record."""
    try:
        before = _read(root, CONTENTS)
    except MissingError:
        return
    after = dict(before)
    for name in names:
        if (size := root.file_size(name)) is None:
            after.pop(name, None)
        else:
            after[name] = _fixed(root, name, size)
    if after != before:
        root.write_json(CONTENTS, seals.sealed(after))


def _read(root: Folder, record: str) -> Sizes:
    sizes = root.read_json(record)
    if seals.SEAL in sizes and not seals.is_intact(sizes):
        raise DamagedError.at((root / record).url)
    # Format 3 lists the edit log, which now has checks of its own.
    return {name: size for name, size in sizes.items() if name not in (seals.SEAL, LOG)}


def _fixed(root: Folder, name: str, size: int) -> int | str | None:
    if ARRAY_HEADER.fullmatch(name):
        return seals.checksum(root.read_bytes(name))
    return None if _REWRITTEN.fullmatch(name) else size


def against_record(root: Folder, record: str = CONTENTS) -> Damage:
    """The damage to the files that the JSON file `record` lists, or to that file itself."""
    try:
        return compare(root, _read(root, record))
    except MissingError:
        return {record: "missing"}
    except DamagedError:
        return {record: "damaged"}


def compare(root: Folder, expected: Sizes) -> Damage:
    """The files that are absent, of another size, or do not end as they should. Reads no voxels."""
    # A request for each object would take long. They are stored whole, so their sizes will do.
    listed = {} if root.local or objects.is_web(root.url) else _listed(root, expected)

    @cache
    def chunks_in_shard(array: str) -> int:
        with suppress(MissingError, DamagedError, LookupError):  # found as damage of its own
            meta = root.read_json(f"{array}/zarr.json")
            shard = meta["chunk_grid"]["configuration"]["chunk_shape"]
            return math.prod(shard) // math.prod(meta["codecs"][0]["configuration"]["chunk_shape"])
        return 0

    def ends_well(name: str) -> bool:
        if name.endswith(".npz"):
            return root.read_bytes(name, -_ZIP_END_BYTES).startswith(_ZIP_END)
        if name.endswith(".html"):
            return _PAGE_END in root.read_bytes(name, -_PAGE_END_BYTES)
        if name.endswith(".json"):
            try:
                root.read_json(name)
            except DamagedError:
                return False
        if (shard := SHARD.fullmatch(name)) and (count := chunks_in_shard(shard["array"])):
            return bool(without_checksum(root.read_bytes(name, -index_bytes(count))))
        return True

    def fault(name: str) -> Literal["missing", "damaged"] | None:
        size, wanted = listed[name] if name in listed else root.file_size(name), expected[name]
        if size is None:
            return "missing"
        if isinstance(wanted, str):
            return None if seals.checksum(root.read_bytes(name)) == wanted else "damaged"
        if wanted is None:
            return None if size and ends_well(name) else "damaged"
        # A copy may set aside a file's whole room before it fills it.
        return None if size == wanted and (not root.local or ends_well(name)) else "damaged"

    with ThreadPoolExecutor(objects.REQUESTS_AT_ONCE) as pool:
        faults = map(fault, expected) if root.local else pool.map(fault, expected)
        return {name: found for name, found in zip(expected, faults, strict=True) if found}


def _listed(root: Folder, names: Iterable[str]) -> dict[str, int]:
    arrays = {f"{shard['array']}/c" for shard in map(SHARD.fullmatch, names) if shard}
    return {f"{each}/{name}": n for each in arrays for name, n in (root / each).sizes().items()}


def described(root: Folder, damage: Damage, most: int = 3) -> str:
    """As a sentence."""
    named = [f"{name} is {fault}" for name, fault in list(damage.items())[:most]]
    more = len(damage) - len(named)
    rest = f", and {more:,} more {'files are' if more > 1 else 'file is'} missing or damaged"
    return f"In {root.url}, {', '.join(named)}{rest * (more > 0)}."
