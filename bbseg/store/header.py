"""The root's zarr.json, which holds the result's record, and a spare copy of it."""

from contextlib import suppress
from typing import Any

from bbseg.errors import BbsegError, DamagedError, MissingError
from bbseg.files import seals
from bbseg.files.folder import Folder

FORMAT_VERSION = 4
HEADER, SPARE = "zarr.json", "bbseg/header.json"


def group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def write_header(root: Folder, attributes: dict[str, Any]) -> None:
    record = seals.sealed(attributes["bbseg"], _placement(attributes))
    for name in (SPARE, HEADER):
        root.write_json(name, group(attributes | {"bbseg": record}))


def read_header(root: Folder) -> dict[str, Any] | None:
    """The attributes of the result at `root`, finished or not; None if `root` is no result."""
    if not (attributes := whole_copy(root, HEADER) or whole_copy(root, SPARE)):
        if any(map(root.exists, ("bbseg/tables", "bbseg/work", SPARE))):
            raise DamagedError(
                f"In {root.url}, {HEADER} is {'damaged' if root.exists(HEADER) else 'missing'}. "
                "Copy the result again, or repeat its `bbseg segment` command."
            )
        return None
    if (record := attributes["bbseg"])["format_version"] > FORMAT_VERSION:
        raise BbsegError(
            f"{root.url} was written by bbseg {record.get('version', 'of a later version')} in "
            f"format {record['format_version']}, and this bbseg knows formats up to "
            f"{FORMAT_VERSION}. Update bbseg to use it."
        )
    return attributes


def read_record(root: Folder) -> dict[str, Any] | None:
    return (read_header(root) or {}).get("bbseg")


def whole_copy(root: Folder, name: str) -> dict[str, Any] | None:
    """The attributes in the `HEADER` or the `SPARE`, if they are as bbseg wrote them."""
    with suppress(MissingError, ValueError, KeyError, TypeError, AttributeError):
        attributes = dict(root.read_json(name)["attributes"])
        record = attributes["bbseg"]
        # Earlier formats have no checksum, and later ones may have another.
        unsealed = record["format_version"] != FORMAT_VERSION and seals.SEAL not in record
        if unsealed or seals.is_intact(record, _placement(attributes)):
            return attributes
    return None


def lacks(folder: Folder, attributes: dict[str, Any], name: str = HEADER) -> bool:
    """Whether a header is without any of these. Other programs may have added to it."""

    def holds(found: Any, wanted: Any) -> bool:
        if isinstance(wanted, dict):
            return all(holds(found[key], value) for key, value in wanted.items())
        if isinstance(wanted, list):
            return all(holds(found[at], value) for at, value in enumerate(wanted))
        return bool(found == wanted)

    with suppress(MissingError, DamagedError, LookupError, TypeError):
        return not holds(folder.read_json(name), group(attributes))
    return True


def _placement(attributes: dict[str, Any]) -> Any:
    """The checksum leaves out the display settings, which other programs may change."""
    return attributes.get("ome", {}).get("multiscales")
