"""A folder, local or behind an fsspec URL, that holds JSON, tables and Zarr arrays."""

import io
import json
import math
import os
import stat
import threading
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zarr
from numcodecs import Blosc
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from bbseg.errors import DamagedError, MissingError, StorageError
from bbseg.files import disk, objects, retries, writes
from bbseg.files.retries import retrying
from bbseg.files.shards import Shards
from bbseg.files.zarr_bridge import Bridge
from bbseg.grid import Shape

Result = TypeVar("Result")
Table = dict[str, np.ndarray]
CHUNK_SIDES = (32, 64)
# Chosen with benchmarks/compression.py.
IMAGE_CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle")
# For other images that a run makes for itself: a fifth larger, and several times as quick.
WORK_CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
# Labels and denoised light are mostly zeros. Labels are kept, so their size matters more.
CODECS = {
    "uint32": BloscCodec(cname="zstd", clevel=2, shuffle="noshuffle"),
    "float16": BloscCodec(cname="lz4", clevel=5, shuffle="noshuffle"),
}
# This halves the tables that a run makes for itself, many times as fast as NumPy's compression.
WORK_TABLE_CODEC = Blosc("zstd", 1, Blosc.SHUFFLE)
# NumPy parses a header as Python code, which in Python 3.11 fails if two threads do it at once.
_PARSING = threading.Lock()


@dataclass(frozen=True)
class Folder:
    """Holds only its address, so it can be sent to a task, which opens what it needs.

    A call that fails is tried again, and then raises a `StorageError`.
    """

    url: str
    # Nothing writes to an input, whose folders may be too large to list for each absent chunk.
    is_input: bool = field(default=False, kw_only=True)
    # Only bbseg reads a run's intermediates, so their tables need not open in NumPy.
    is_work: bool = field(default=False, kw_only=True)

    @classmethod
    def at(cls, location: str | Path) -> "Folder":
        text = str(location).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else disk.resolved(Path(text).expanduser()))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def __truediv__(self, name: str) -> "Folder":
        return replace(self, url=f"{self.url}/{name}") if name else self

    def _remotely(self, name: str, call: Callable[[Any, str], Result]) -> Result:
        """`call` takes the file system and the path within it."""
        url = (self / name).url
        return retrying(url, lambda: call(*objects.locate(url)))

    def _details(self, name: str) -> dict[str, Any] | None:
        if self.local:
            if (found := disk.status((self / name).url)) is None:
                return None
            kind = "directory" if stat.S_ISDIR(found.st_mode) else "file"
            return {"type": kind, "size": found.st_size}
        with suppress(MissingError):
            return self._remotely(name, lambda system, path: dict(system.info(path)))
        return None

    def exists(self, name: str = "") -> bool:
        return self._details(name) is not None

    def file_size(self, name: str = "") -> int | None:
        """None unless it is a file."""
        found = self._details(name)
        return int(found["size"] or 0) if found and found["type"] == "file" else None

    def reachable(self) -> bool:
        """Like `exists`, for first contact: explains a storage that cannot be used at all."""

        def look(system: Any, path: str) -> bool:
            try:
                return bool(system.info(path))
            except Exception as error:  # each storage library has errors of its own
                if retries.is_unreachable(error):  # and not worth waiting for
                    raise StorageError from error
                raise

        try:
            return self.exists() if self.local else self._remotely("", look)
        except MissingError:
            return False
        except StorageError as error:
            raise StorageError(
                f"Cannot reach {self.url} ({retries.reason(error.__cause__ or error)}). "
                "Check the address and your access to it."
            ) from error

    def names(self) -> list[str]:
        """The entries, without those that macOS adds."""
        if self.local:
            return disk.names(self.url)

        def listed(system: Any, path: str) -> list[str]:
            entries = [entry.rstrip("/") for entry in system.ls(path, detail=False)]
            return [entry.rsplit("/", 1)[-1] for entry in entries if entry != path]

        with suppress(MissingError):
            return sorted(n for n in self._remotely("", listed) if not disk.is_macos_file(n))
        return []

    def sizes(self) -> dict[str, int]:
        """The bytes of each file below this folder, by its path from here."""
        if self.local:
            return {path[len(self.url) + 1 :]: found.st_size for path, found in disk.walk(self.url)}

        def listed(system: Any, path: str) -> dict[str, int]:
            found = objects.files_below(system, path).items()
            return {
                name[len(path) + 1 :]: details["size"]
                for name, details in found
                if name != path and not disk.is_macos_file(name.rpartition("/")[2])
            }

        return self._remotely("", listed)

    def size(self) -> int:
        """Bytes in all files below this folder."""
        return sum(self.sizes().values())

    def remove(self, name: str = "") -> None:
        with suppress(MissingError):
            if self.local:
                retrying(url := (self / name).url, writes.remove, Path(url))
            else:
                self._remotely(name, objects.remove)

    def read_bytes(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        """A negative `start` counts from the file's end."""
        if self.local:
            look = retrying if self.is_input else disk.look
            return look(url := (self / name).url, _read, Path(url), start, stop)
        span = {"start": start, "end": stop} if start or stop else {}
        data = self._remotely(name, lambda system, path: system.cat_file(path, **span))
        return bytes(data[min(start, 0) :])  # a web server may send it all

    def write_bytes(self, name: str, data: bytes) -> None:
        """Write all of `data` or nothing: a file that exists is whole, after a power cut too."""
        if self.local:
            retrying(url := (self / name).url, writes.write, Path(url), data)
        else:
            self._remotely(name, lambda system, path: system.pipe_file(path, data))

    def append(self, name: str, before: bytes, data: bytes) -> None:
        """Add `data` to a file that begins with `before`. An object is written anew."""
        if self.local and before:
            retrying(url := (self / name).url, writes.write_end, Path(url), len(before), data)
        else:
            self.write_bytes(name, before + data)

    def copy_to(self, other: "Folder", name: str, link: bool = False) -> None:
        """With `link`, both share the file's room where the file system has hard links."""
        if link and self.local:
            with suppress(OSError):
                return writes.link(Path(self.url, name), Path(other.url, name))
        return other.write_bytes(name, self.read_bytes(name))

    def read_json(self, name: str) -> Any:
        try:
            return json.loads(self.read_bytes(name))
        except ValueError as error:
            raise DamagedError.at((self / name).url) from error

    def write_json(self, name: str, value: Any) -> None:
        self.write_bytes(name, json.dumps(value, indent=1).encode())

    def read_table(self, name: str | int, only: Collection[str] | None = None) -> Table:
        """With all its columns, or `only` these."""
        data = self.read_bytes(f"{name}.npz")
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = {member.partition(".")[0]: member for member in archive.namelist()}
                # A damaged directory may hide members. The archive's last bytes count them.
                if len(members) != int.from_bytes(data[-12:-10], "little"):
                    raise ValueError("A column is lost.")
                return {column: _load(archive, members[column]) for column in only or members}
        except MemoryError:
            raise
        except Exception as error:  # zipfile and NumPy have many
            raise DamagedError.at(f"{self.url}/{name}.npz") from error

    def tables(self) -> Iterator[Table]:
        """Those that are named by numbers, in order."""
        numbers = [name.removesuffix(".npz") for name in self.names()]
        return map(self.read_table, sorted(int(n) for n in numbers if n.isdecimal()))

    def write_table(self, name: str | int, table: Table, compress: bool = False) -> None:
        # `np.savez_compressed` has no level, and takes three times as long to save 5% more.
        method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        with zipfile.ZipFile(file := io.BytesIO(), "w", method, compresslevel=1) as archive:
            for column, values in table.items():
                suffix, data = _saved(np.asarray(values), self.is_work)
                with archive.open(f"{column}.{suffix}", "w", force_zip64=True) as member:
                    member.write(data)
        self.write_bytes(f"{name}.npz", file.getvalue())

    def array(self, name: str, read_only: bool = True) -> zarr.Array:
        folder = self / name
        place = StorePath(Bridge(folder, read_only))
        return zarr.Array.from_dict(place, folder.read_json("zarr.json"))

    def shards(self, name: str) -> Shards | None:
        """The array for quick access to boxes, if it is local and as `create_array` makes it."""
        return Shards.open(self / name) if self.local else None

    def writable_array(self, name: str) -> Shards | zarr.Array:
        if shards := self.shards(name):
            return shards
        array = self.array(name, read_only=False)
        # Except in labels, finding that a chunk is empty takes longer than writing it.
        return array.with_config({"write_empty_chunks": array.dtype != np.uint32})

    def create_array(
        self, name: str, shape: Shape, dtype: DTypeLike, block: Shape, chunk: Shape | None = None
    ) -> None:
        """Make an empty (z, y, x) or (c, z, y, x) array with one shard, and one writer, a block."""
        self.remove(name)
        self.describe_array(name, shape, dtype, block, chunk)

    def describe_array(
        self, name: str, shape: Shape, dtype: DTypeLike, block: Shape, chunk: Shape | None = None
    ) -> None:
        """Write only the metadata of such an array."""
        leading, made = shape[:-3], dict[str, Any]()
        codec = CODECS.get(np.dtype(dtype).name, WORK_CODEC if "/work/" in name else IMAGE_CODEC)
        zarr.create_array(
            MemoryStore(made),
            shape=shape,
            dtype=np.dtype(dtype),
            shards=(*leading, *block),
            chunks=(*[1] * len(leading), *(chunk or map(chunk_side, block))),
            compressors=(codec, Crc32cCodec()),
            fill_value=0,
            dimension_names=list("czyx"[-len(shape) :]),
        )
        self.write_bytes(f"{name}/zarr.json", made["zarr.json"].to_bytes())


def _saved(values: np.ndarray, packed: bool) -> tuple[str, bytes | memoryview]:
    """A column's suffix in the archive, and its bytes."""
    np.save(file := io.BytesIO(), values, allow_pickle=False)
    if not packed:
        return "npy", file.getbuffer()
    # Blosc shuffles bytes by the size of an item.
    items = np.frombuffer(file.getbuffer(), f"u{math.gcd(values.itemsize, 8)}")
    return "blosc", WORK_TABLE_CODEC.encode(items)


def _load(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    # NumPy would stop where a damaged header says, short of the member's checksum.
    data = archive.read(member)
    data = WORK_TABLE_CODEC.decode(data) if member.endswith(".blosc") else data
    with _PARSING:
        return np.load(io.BytesIO(data))


def _read(path: Path, start: int, stop: int | None) -> bytes:
    with path.open("rb") as file:
        if start:
            file.seek(start if start > 0 else max(file.seek(0, os.SEEK_END) + start, 0))
        return file.read(-1 if stop is None else stop - start)


def chunk_side(block_side: int) -> int:
    """Chunks smaller than a block spare a halo from decoding the whole of each neighbour."""
    least, most = CHUNK_SIDES
    fitting = [side for side in range(least, block_side + 1) if block_side % side == 0]
    return max((side for side in fitting if side <= most), default=min(fitting, default=block_side))
