"""Boxes of a result's arrays on a local disk, read and written without the Zarr library.

Small chunks spare a block's halo from decoding much of its neighbours, but the library spends
longer on handling such a chunk than on decoding it. The files are the same either way. TensorStore
and zarrs are as quick, but open files themselves, past the retries and checks in this package.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import google_crc32c
import numpy as np
from numcodecs import Blosc

from bbseg.errors import DamagedError, MissingError
from bbseg.files import disk
from bbseg.grid import Block, Grid, Region, Shape
from bbseg.kernels.columns import rows_by_group

if TYPE_CHECKING:
    from bbseg.files.folder import Folder

MISSING = 2**64 - 1
BYTES, CHECKSUM = {"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}
CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class Shards:
    """A (z, y, x) or (c, z, y, x) array. Keys are slices of z, y and x, with all channels."""

    folder: "Folder"
    shape: Shape
    dtype: np.dtype
    shard: Shape  # this and `chunk` are (z, y, x)
    chunk: Shape
    codec: Blosc
    checked: bool  # whether each chunk ends in a checksum, as from format 3

    @classmethod
    def open(cls, folder: "Folder") -> "Shards | None":
        """None unless the array is laid out as `Folder.create_array` does it."""
        meta = folder.read_json("zarr.json")
        try:
            (inner,) = (codec["configuration"] for codec in meta["codecs"])
            first, packing, *last = inner["codecs"]
            blosc, dtype = packing["configuration"], np.dtype(meta["data_type"])
            shape, shard = meta["shape"], meta["chunk_grid"]["configuration"]["chunk_shape"]
            ours = (
                first in (BYTES, {"name": "bytes"})
                and last in ([], [CHECKSUM])
                and inner["index_codecs"] == [BYTES, CHECKSUM]
                and inner["index_location"] == "end"
                and meta["chunk_key_encoding"]["configuration"] == {"separator": "/"}
                and meta["fill_value"] == 0
                and shard[:-3] == shape[:-3]
                and math.prod(inner["chunk_shape"][:-3]) == 1
            )
            codec = Blosc(blosc["cname"], blosc["clevel"], getattr(Blosc, blosc["shuffle"].upper()))
        except (KeyError, TypeError, ValueError):
            return None
        sides = tuple(shard[-3:]), tuple(inner["chunk_shape"][-3:])
        return cls(folder, tuple(shape), dtype, *sides, codec, bool(last)) if ours else None

    def __getitem__(self, key: Any) -> np.ndarray:
        box = self._box(key)
        # Labels and denoised light are mostly empty, and clearing all at once is far quicker.
        found = np.zeros((self._channels, *box.shape), self.dtype)
        for channel, in_box, values in self._stored(box):
            found[channel][in_box] = values
        return found.reshape(*self.shape[:-3], *box.shape)

    def filled(self, box: Block) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 3) voxels in `box` of a (z, y, x) array that are not 0, and their values."""
        voxels, found = [np.empty((0, 3), np.intp)], [np.empty(0, self.dtype)]
        for _, in_box, values in self._stored(box):
            at = np.unravel_index(np.flatnonzero(values != 0), values.shape)
            voxels.append(np.column_stack(at) + [side.start for side in in_box])
            found.append(values[at])
        return np.concatenate(voxels) + box.start, np.concatenate(found)

    def _stored(self, box: Block) -> Iterator[tuple[int, Region, np.ndarray]]:
        """For each chunk that is not empty: its channel, its part in `box`, and the values there.

        The next chunk overwrites those.
        """
        scratch = self._zeros()
        for shard in self._grid.covering(box.start, box.stop):
            pieces = self._pieces(shard, box)
            stored = self._read(shard, [number for number, *_ in pieces])
            for data, (_, channel, in_chunk, in_box) in zip(stored, pieces, strict=True):
                if data:
                    yield channel, in_box, self._decoded(shard, data, scratch)[in_chunk]

    def __setitem__(self, key: Any, values: Any) -> None:
        box, scratch = self._box(key), self._zeros()
        values = np.broadcast_to(values, (self._channels, *box.shape))
        for shard in self._grid.covering(box.start, box.stop):
            chunks = [b""] * self._count
            if box.common(shard).shape != shard.shape:
                chunks = self._read(shard, range(self._count))
            for number, channel, in_chunk, in_box in self._pieces(shard, box):
                if (part := values[channel][in_box]).shape != self.chunk:
                    data = chunks[number]
                    scratch[:] = self._decoded(shard, data, scratch) if data else 0
                scratch[in_chunk] = part
                chunks[number] = self._encoded(scratch)
            self._write(shard, chunks)

    def fill(self, voxels: np.ndarray, values: np.ndarray) -> None:
        """Write one shard of a (z, y, x) array, given its (n, 3) voxels that are not 0."""
        shard, chunks = self._grid.at(voxels[0] // self.shard), [b""] * self._count
        numbers, places = _homes(
            voxels, shard.start, self.chunk, Grid(self.shard, self.chunk).counts
        )
        for number, rows in rows_by_group(numbers).items():
            chunk = self._zeros()
            chunk.ravel()[places[rows]] = values[rows]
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

    def _pieces(self, shard: Block, box: Block) -> list[tuple[int, int, Region, Region]]:
        """For each chunk of `shard` in `box`, in the file's order: its number and channel, and
        where their overlap lies in the chunk and in `box`."""
        chunks, inside, found = Grid(self.shard, self.chunk), box.within(shard), []
        for own in chunks.covering((s.start for s in inside), (s.stop for s in inside)):
            common = box.common(chunk := own.shifted(shard.start))
            found.append((own.index, common.within(chunk), common.within(box)))
        firsts = enumerate(range(0, self._count, len(chunks)))
        return [(first + n, c, ours, theirs) for c, first in firsts for n, ours, theirs in found]

    def _encoded(self, chunk: np.ndarray) -> bytes:
        bits = chunk.view(np.uint8)
        if not (bits.flat[0] or bits.max()):
            return b""
        data = bytes(self.codec.encode(chunk))
        return data + _checksum(data) if self.checked else data

    def _decoded(self, shard: Block, data: bytes, out: np.ndarray) -> np.ndarray:
        with suppress(RuntimeError, ValueError):  # Blosc's
            if packed := without_checksum(data) if self.checked else data:
                return np.asarray(self.codec.decode(packed, out))
        raise DamagedError.at((self.folder / self._name(shard)).url)

    def _read(self, shard: Block, numbers: Sequence[int]) -> list[bytes]:
        """The encoded chunks with these numbers. One that is all zeros has no bytes."""
        path, size = Path(self.folder.url, self._name(shard)), index_bytes(self._count)

        def read() -> list[bytes]:
            with path.open("rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
                if len(tail := file.read()) != size or not (index := without_checksum(tail)):
                    raise DamagedError.at(path)
                spans = np.frombuffer(index, "<u8").reshape(-1, 2)
                return [_read_chunk(file, *spans[number].tolist()) for number in numbers]

        try:
            return disk.look(path, read)
        except MissingError:
            return [b""] * len(numbers)

    def _write(self, shard: Block, chunks: list[bytes]) -> None:
        if not any(chunks):
            self.folder.remove(self._name(shard))
            return
        lengths = np.array([len(chunk) for chunk in chunks], "<u8")
        index = np.column_stack([lengths.cumsum() - lengths, lengths]).astype("<u8")
        index[lengths == 0] = MISSING
        data = b"".join([*chunks, index.tobytes(), _checksum(index.tobytes())])
        self.folder.write_bytes(self._name(shard), data)


def _homes(voxels: np.ndarray, corner: Shape, chunk: Shape, counts: Shape) -> list[np.ndarray]:
    """For (n, 3) voxels of a shard, the number of each one's chunk, and its flat place there."""
    number = place = np.zeros(len(voxels), np.int32)
    for along, start, side, count in zip(voxels.T, corner, chunk, counts, strict=True):
        along = (along - start).astype(np.int32)
        home = along // side
        number, place = number * count + home, place * side + along - home * side
    # NumPy sorts 16 bits in linear time.
    return [number.astype(np.promote_types("i2", np.min_scalar_type(-math.prod(counts)))), place]


def index_bytes(chunks: int) -> int:
    """A shard ends in the offset and the length of each of its chunks, and their checksum."""
    return 16 * chunks + CHECKSUM_BYTES


def without_checksum(data: bytes) -> bytes:
    """What precedes the checksum at the end of `data`, or nothing if that does not fit."""
    content = data[:-CHECKSUM_BYTES]
    return content if _checksum(content) == data[-CHECKSUM_BYTES:] else b""


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(CHECKSUM_BYTES, "little")


def _read_chunk(file: BinaryIO, offset: int, length: int) -> bytes:
    if offset == MISSING:
        return b""
    file.seek(offset)
    return file.read(length)
