"""Boxes of a result's arrays on a local disk, read and written without the Zarr library.

Small chunks spare a block's halo from decoding much of its neighbours, but the library spends
longer on handling such a chunk than on decoding it. The files are the same either way.
"""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import google_crc32c
import numpy as np
from numcodecs import Blosc

from bbseg.errors import BbsegError
from bbseg.grid import Block, Grid, Shape
from bbseg.kernels.columns import rows_by_group

MISSING = 2**64 - 1
BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
# The encoded chunk with a given number in a shard, or nothing if it is all zeros.
Chunks = Callable[[int], bytes]


@dataclass(frozen=True)
class Shards:
    """A (z, y, x) or (c, z, y, x) array. Keys are slices of z, y and x, with all channels."""

    folder: Path
    write_whole: Callable[[str, bytes], None]
    shape: Shape
    dtype: np.dtype
    shard: Shape  # this and `chunk` are (z, y, x)
    chunk: Shape
    codec: Blosc

    @classmethod
    def open(cls, folder: Path, write_whole: Callable[[str, bytes], None]) -> "Shards | None":
        """None unless the array is laid out as `Folder.create_array` does it."""
        try:
            meta = json.loads((folder / "zarr.json").read_bytes())
            (inner,) = (codec["configuration"] for codec in meta["codecs"])
            blosc, dtype = inner["codecs"][-1]["configuration"], np.dtype(meta["data_type"])
            shape, shard = meta["shape"], meta["chunk_grid"]["configuration"]["chunk_shape"]
            ours = (
                inner["codecs"][:-1] in ([BYTES], [{"name": "bytes"}])
                and inner["index_codecs"] == [BYTES, {"name": "crc32c"}]
                and inner["index_location"] == "end"
                and meta["chunk_key_encoding"]["configuration"] == {"separator": "/"}
                and meta["fill_value"] == 0
                and shard[:-3] == shape[:-3]
                and math.prod(inner["chunk_shape"][:-3]) == 1
            )
            codec = Blosc(blosc["cname"], blosc["clevel"], getattr(Blosc, blosc["shuffle"].upper()))
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            return None
        sides = tuple(shard[-3:]), tuple(inner["chunk_shape"][-3:])
        return cls(folder, write_whole, tuple(shape), dtype, *sides, codec) if ours else None

    def __getitem__(self, key: Any) -> np.ndarray:
        box = self._box(key)
        found, scratch = np.empty((self._channels, *box.shape), self.dtype), self._zeros()
        for shard in self._grid.covering(box.start, box.stop):
            with self._opened(shard) as stored:
                for number, channel, chunk, common in self._pieces(shard, box):
                    data = stored(number)
                    values = self.codec.decode(data, scratch)[common.within(chunk)] if data else 0
                    found[channel][common.within(box)] = values
        return found.reshape(*self.shape[:-3], *box.shape)

    def __setitem__(self, key: Any, values: Any) -> None:
        box, scratch = self._box(key), self._zeros()
        values = np.broadcast_to(values, (self._channels, *box.shape))
        for shard in self._grid.covering(box.start, box.stop):
            chunks = [b""] * self._count
            if box.common(shard).shape != shard.shape:
                with self._opened(shard) as stored:
                    chunks = list(map(stored, range(self._count)))
            for number, channel, chunk, common in self._pieces(shard, box):
                if common.shape != self.chunk:
                    scratch[:] = self.codec.decode(chunks[number], scratch) if chunks[number] else 0
                scratch[common.within(chunk)] = values[channel][common.within(box)]
                chunks[number] = self._encoded(scratch)
            self._write(shard, chunks)

    def fill(self, voxels: np.ndarray, values: np.ndarray) -> None:
        """Write one shard of a (z, y, x) array, given its (n, 3) voxels that are not 0."""
        shard, chunks = self._grid.at(voxels[0] // self.shard), [b""] * self._count
        homes, places = np.divmod((voxels - shard.start).T, np.array(self.chunk)[:, None])
        numbers = np.ravel_multi_index(tuple(homes), Grid(self.shard, self.chunk).counts)
        for number, rows in rows_by_group(numbers).items():
            chunk = self._zeros()
            chunk[*places[:, rows]] = values[rows]
            chunks[number] = self._encoded(chunk)
        self._write(shard, chunks)

    @property
    def _channels(self) -> int:
        return math.prod(self.shape[:-3])

    @property
    def _grid(self) -> Grid:
        return Grid(self.shape[-3:], self.shard)

    @property
    def _count(self) -> int:
        """Of the chunks in a shard."""
        return self._channels * len(Grid(self.shard, self.chunk))

    def _zeros(self) -> np.ndarray:
        return np.zeros(self.chunk, self.dtype.newbyteorder("<"))

    def _box(self, key: Any) -> Block:
        region = [slice(None)] * 3 if key in (..., slice(None)) else key[-3:]
        spans = [range(n)[side] for side, n in zip(region, self.shape[-3:], strict=True)]
        return Block(0, tuple(s.start for s in spans), tuple(s.start + len(s) for s in spans))

    def _name(self, shard: Block) -> str:
        position = [0] * (len(self.shape) - 3) + np.floor_divide(shard.start, self.shard).tolist()
        return "/".join(map(str, ["c", *position]))

    def _pieces(self, shard: Block, box: Block) -> Iterator[tuple[int, int, Block, Block]]:
        """For each chunk of `shard` in `box`: its number, channel, place, and part in `box`."""
        chunks, inside = Grid(self.shard, self.chunk), box.within(shard)
        for own in chunks.covering((s.start for s in inside), (s.stop for s in inside)):
            chunk = own.shifted(shard.start)
            common = box.common(chunk)
            for channel in range(self._channels):
                yield channel * len(chunks) + own.index, channel, chunk, common

    def _encoded(self, chunk: np.ndarray) -> bytes:
        bits = chunk.view(np.uint8)
        return bytes(self.codec.encode(chunk)) if bits.flat[0] or bits.max() else b""

    @contextmanager
    def _opened(self, shard: Block) -> Iterator[Chunks]:
        path, size = self.folder / self._name(shard), 16 * self._count
        with ExitStack() as stack:
            try:
                file = stack.enter_context(path.open("rb"))
            except FileNotFoundError:
                yield lambda _: b""
                return
            file.seek(max(file.seek(0, os.SEEK_END) - size - 4, 0))
            tail = file.read()
            if len(tail) != size + 4 or _with_checksum(tail[:size]) != tail:
                raise BbsegError(
                    f"{path} is damaged. Copy the result again, or run `bbseg segment` with "
                    "--overwrite."
                )
            yield partial(_read_chunk, file, np.frombuffer(tail[:size], "<u8").reshape(-1, 2))

    def _write(self, shard: Block, chunks: list[bytes]) -> None:
        if not any(chunks):
            (self.folder / self._name(shard)).unlink(missing_ok=True)
            return
        lengths = np.array([len(chunk) for chunk in chunks], "<u8")
        index = np.column_stack([lengths.cumsum() - lengths, lengths]).astype("<u8")
        index[lengths == 0] = MISSING
        self.write_whole(self._name(shard), b"".join([*chunks, _with_checksum(index.tobytes())]))


def _read_chunk(file: BinaryIO, index: np.ndarray, number: int) -> bytes:
    offset, length = index[number].tolist()
    if offset == MISSING:
        return b""
    file.seek(offset)
    return file.read(length)


def _with_checksum(data: bytes) -> bytes:
    return data + int(google_crc32c.value(data)).to_bytes(4, "little")
