"""Files within a zip file, as an .ozx holds an OME-Zarr image."""

import functools
import re
import struct
import zipfile
from dataclasses import dataclass, replace

from bbseg.errors import MissingError
from bbseg.read.images import files

_PATH = re.compile(r"(.*?\.(?:ozx|zarr\.zip))(?:[/\\](.*))?", re.IGNORECASE)
# What precedes a member's bytes ends in the lengths of its name and of its extra field.
_MEMBER_HEADER = struct.Struct("<26xHH")


@dataclass(frozen=True)
class Archive:
    """A folder within one, with the methods that `Folder` has for reading."""

    path: str
    prefix: str  # empty, or ending in a slash

    @classmethod
    def at(cls, path: str) -> "Archive | None":
        """None unless `path` is such a file, or leads into one."""
        if not (found := _PATH.fullmatch(path)) or files.kind(found[1]) != "file":
            return None
        return cls(found[1], "") / (found[2] or "").replace("\\", "/")

    @property
    def url(self) -> str:
        return f"{self.path}/{self.prefix}"

    def __truediv__(self, name: str) -> "Archive":
        return replace(self, prefix=f"{self.prefix}{name.strip('/')}/") if name else self

    @functools.cached_property
    def _members(self) -> dict[str, zipfile.ZipInfo]:
        return _directory(self.path, files.stamp(self.path))

    def sizes(self) -> dict[str, int]:
        inside = (item for item in self._members.items() if item[0].startswith(self.prefix))
        return {name.removeprefix(self.prefix): member.file_size for name, member in inside}

    def names(self) -> list[str]:
        return sorted({name.partition("/")[0] for name in self.sizes()})

    def file_size(self, name: str) -> int | None:
        member = self._members.get(self.prefix + name)
        return member.file_size if member else None

    def read_bytes(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        if (member := self._members.get(self.prefix + name)) is None:
            raise MissingError(f"{self.url}{name} is missing.")
        with files.open_binary(self.path, in_pieces=True) as file:
            if member.compress_type != zipfile.ZIP_STORED:
                return zipfile.ZipFile(file).read(member)[start:stop]
            # zipfile would read all of a shard that precedes the chunk.
            file.seek(member.header_offset)
            lengths, span = file.read(_MEMBER_HEADER.size), range(member.file_size)[start:stop]
            file.seek(file.tell() + sum(_MEMBER_HEADER.unpack(lengths)) + span.start)
            return file.read(len(span))


@functools.lru_cache(maxsize=2)
def _directory(path: str, _version: object) -> dict[str, zipfile.ZipInfo]:
    with files.open_binary(path) as file, zipfile.ZipFile(file) as archive:
        members = {each.filename: each for each in archive.infolist() if not each.is_dir()}
    # Zipping a folder by hand puts its name before all, and macOS adds a folder of its own.
    tops = {name.partition("/")[0] for name in members} - {"__MACOSX"}
    top = f"{tops.pop()}/" if len(tops) == 1 else ""
    return {name.removeprefix(top): member for name, member in members.items()}
