"""A folder, local or behind an fsspec URL, that holds JSON, tables and Zarr arrays."""

import io
import json
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from bbseg.errors import BbsegError
from bbseg.grid import Shape
from bbseg.io.shards import Shards

Table = dict[str, np.ndarray]
CHUNK_SIDES = (32, 64)
# Chosen with benchmarks/compression.py.
IMAGE_CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle")
# For labels and denoised light, which are mostly zeros.
SPARSE_CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="noshuffle")
SPARSE_TYPES = ("uint32", "float16")


def is_macos_file(name: str) -> bool:
    return name.startswith("._") or name == ".DS_Store"


@dataclass(frozen=True)
class Folder:
    """Holds only its address, so it can be sent to a task, which opens what it needs."""

    url: str

    @classmethod
    def at(cls, location: str | Path) -> "Folder":
        text = str(location).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else str(Path(text).expanduser().resolve()))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.url}/{name}")

    def _locate(self, name: str) -> tuple[Any, str]:
        url = f"{self.url}/{name}" if name else self.url
        if self.local:
            return fsspec.filesystem("file"), url
        return fsspec.url_to_fs(url, use_listings_cache=False)

    def exists(self, name: str = "") -> bool:
        system, path = self._locate(name)
        return bool(system.exists(path))

    def reachable(self) -> bool:
        """Like `exists`, for first contact: explains a storage that cannot be used at all."""
        try:
            system, path = self._locate("")
            system.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        except Exception as error:  # each storage library has errors of its own
            raise BbsegError(
                f"Cannot reach {self.url} ({error}). Check the address and your access to it."
            ) from error
        return True

    def names(self) -> list[str]:
        """The entries, without those that macOS adds, as it does to every file on exFAT."""
        system, path = self._locate("")
        try:
            if self.local:
                found = [entry.name for entry in Path(path).iterdir()]
            else:
                entries = [entry.rstrip("/") for entry in system.ls(path, detail=False)]
                found = [entry.rsplit("/", 1)[-1] for entry in entries if entry != path]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(name for name in found if not is_macos_file(name))

    def is_file(self) -> bool:
        system, path = self._locate("")
        return bool(system.isfile(path))

    def size(self) -> int:
        """Bytes in all files below this folder."""
        system, path = self._locate("")
        return sum(file["size"] for file in system.find(path, detail=True).values())

    def remove(self, name: str = "") -> None:
        system, path = self._locate(name)
        if not self.local:
            if system.exists(path):
                system.rm(path, recursive=True)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            # macOS removes ._NAME along with NAME, so a listed file may be gone by its turn.
            shutil.rmtree(path, ignore_errors=True)
            if Path(path).exists():
                shutil.rmtree(path)
        else:
            Path(path).unlink(missing_ok=True)

    def read_bytes(self, name: str) -> bytes:
        system, path = self._locate(name)
        return bytes(system.cat_file(path))

    def write_bytes(self, name: str, data: bytes) -> None:
        """Write all of `data` or nothing: a file that exists is whole."""
        system, path = self._locate(name)
        if not self.local:
            system.pipe_file(path, data)
            return
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        draft = Path(f"{path}.{uuid.uuid4().hex}.partial")
        try:
            draft.write_bytes(data)
            draft.replace(path)
        except OSError as error:
            error.filename = path
            raise
        finally:
            draft.unlink(missing_ok=True)

    def read_json(self, name: str) -> Any:
        return json.loads(self.read_bytes(name))

    def write_json(self, name: str, value: Any) -> None:
        self.write_bytes(name, json.dumps(value, indent=1).encode())

    def read_table(self, name: str | int) -> Table:
        with np.load(io.BytesIO(self.read_bytes(f"{name}.npz"))) as columns:
            return dict(columns)

    def tables(self) -> Iterator[Table]:
        """Those that are named by numbers, in order."""
        numbers = [name.removesuffix(".npz") for name in self.names()]
        return map(self.read_table, sorted(int(n) for n in numbers if n.isdecimal()))

    def write_table(self, name: str | int, table: Table) -> None:
        buffer = io.BytesIO()
        # Not `allow_pickle=False`, which NumPy before 2.2 would store as a column.
        if any(np.asarray(column).dtype.hasobject for column in table.values()):
            raise TypeError(f"The table {name} holds Python objects.")
        columns: dict[str, Any] = table
        np.savez(buffer, **columns)
        self.write_bytes(f"{name}.npz", buffer.getvalue())

    @property
    def _zarr_location(self) -> Path | str:
        # As text, a path with "::" in it would be taken for a URL.
        return Path(self.url) if self.local else self.url

    def array(self, name: str) -> zarr.Array:
        return zarr.open_array((self / name)._zarr_location, mode="r")

    def shards(self, name: str) -> Shards | None:
        """The array for quick access to boxes, if it is local and as `create_array` makes it."""
        return Shards.open(Path(self.url, name), (self / name).write_bytes) if self.local else None

    def writable_array(self, name: str) -> Shards | zarr.Array:
        if shards := self.shards(name):
            return shards
        array = zarr.open_array((self / name)._zarr_location, mode="r+")
        # Except in labels, finding that a chunk is empty takes longer than writing it.
        return array.with_config({"write_empty_chunks": array.dtype != np.uint32})

    def create_array(
        self, name: str, shape: Shape, dtype: DTypeLike, block: Shape, chunk: Shape | None = None
    ) -> None:
        """Make an empty (z, y, x) or (c, z, y, x) array with one shard, and one writer, a block."""
        leading = shape[:-3]
        zarr.create_array(
            (self / name)._zarr_location,
            shape=shape,
            dtype=np.dtype(dtype),
            shards=(*leading, *block),
            chunks=(*[1] * len(leading), *(chunk or map(_chunk_side, block))),
            compressors=SPARSE_CODEC if np.dtype(dtype).name in SPARSE_TYPES else IMAGE_CODEC,
            fill_value=0,
            dimension_names=list("czyx"[-len(shape) :]),
            overwrite=True,
        )


def _chunk_side(block_side: int) -> int:
    """Chunks smaller than a block spare a halo from decoding the whole of each neighbour."""
    least, most = CHUNK_SIDES
    fitting = [side for side in range(least, block_side + 1) if block_side % side == 0]
    return max((side for side in fitting if side <= most), default=min(fitting, default=block_side))
