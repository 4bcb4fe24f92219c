"""What the Zarr library reads and writes goes through bbseg's own storage calls.

Its stores do not try again, and take a name for a pattern when they delete behind a URL.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from bbseg.errors import MissingError


class Bridge(Store):
    """`files` is a `Folder`; or, to be read only, anything with its methods for reading."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, files: Any, read_only: bool = True) -> None:
        super().__init__(read_only=read_only)
        self.files = files

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bridge) and other.files == self.files

    def __repr__(self) -> str:
        return str(self.files.url)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        start, stop = 0, None
        match byte_range:
            case RangeByteRequest():
                start, stop = byte_range.start, byte_range.end
            case OffsetByteRequest():
                start = byte_range.offset
            case SuffixByteRequest():
                start = -byte_range.suffix
        try:
            data = await asyncio.to_thread(self.files.read_bytes, key, start, stop)
        except MissingError:
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.files.file_size, key) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread(self.files.write_bytes, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread(self.files.remove, key)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread((self.files / prefix).names):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self.files.sizes):
            if name.startswith(prefix):
                yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
