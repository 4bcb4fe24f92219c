"""Files behind URLs. Each request costs a round trip, so they are few, large and concurrent."""

import io
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bbseg.errors import BbsegError, StorageError
from bbseg.files import objects, retries
from bbseg.files.objects import REQUESTS_AT_ONCE, is_web
from bbseg.read.images import failures

Span = tuple[int, int]  # offset and length

_REQUEST_BYTES = 2**23
# Fetching this much that is not wanted takes about as long as one more round trip.
GAP_BYTES = 2**19
_FIRST_READ_BYTES = 2**16
_CACHE_BYTES = 2**24


def locate(url: str) -> tuple[Any, str]:
    """The file system that holds `url`, and the path within it."""
    if is_web(url):
        failures.optional_library("aiohttp", url)
    try:
        return objects.locate(url)
    except (ImportError, ValueError) as error:
        raise BbsegError(f"Cannot open {url}: {error}.") from error


def details(url: str, *, first_contact: bool = False) -> dict[str, Any] | None:
    """What the server says of `url`; None if it is not there."""
    system, inner = locate(url)

    def ask() -> dict[str, Any] | None:
        try:
            return dict(system.info(inner))
        except Exception as error:
            if retries.is_passing(error) and not (first_contact and retries.is_unreachable(error)):
                raise
            # A server that lists no folders may deny, rather than miss, what it does not have.
            answered = error.__cause__ is None or retries.http_status(error) or not is_web(url)
            if isinstance(error, FileNotFoundError) and answered:
                return None
            raise StorageError(
                f"Cannot reach {url}: {error.__cause__ or error}. "
                "Check the address and your credentials."
            ) from error

    return failures.reading(url, ask)


def whole(url: str) -> bytes | None:
    """All of a small file in one request; None if it is not there."""
    system, inner = locate(url)

    def fetch() -> bytes | None:
        try:
            return bytes(system.cat_file(inner))
        except FileNotFoundError as error:
            if retries.is_absent(error):
                return None
            raise

    return failures.reading(url, fetch)


class RemoteFile(io.RawIOBase):
    """Reads further ahead the longer its reader keeps going forward, as through TIFF's headers."""

    def __init__(self, url: str) -> None:
        found = details(url)
        if found is None:
            raise FileNotFoundError(url)
        if found.get("size") is None:
            raise BbsegError(f"The server does not give the size of {url}. Copy it to a disk.")
        self.url, self.size = url, int(found["size"])
        self._system, self._inner = locate(url)
        self._position, self._ahead = 0, _FIRST_READ_BYTES
        self._cache: list[tuple[int, bytes]] = []

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = int(offset) + (0, self._position, self.size)[whence]
        return self._position

    def readall(self) -> bytes:
        return self.read(max(self.size - self._position, 0))

    def readinto(self, buffer: Any) -> int:
        target, start = memoryview(buffer).cast("B"), self._position
        length = min(len(target), self.size - start)
        if length <= 0:
            return 0
        first, data = self._holding(start, length)
        part = memoryview(data)[start - first : start - first + length]
        target[: len(part)] = part
        self._position += len(part)
        return len(part)

    def _holding(self, start: int, length: int) -> tuple[int, bytes]:
        for first, data in reversed(self._cache):
            if first <= start and start + length <= first + len(data):
                return first, data
        first, data = self._cache[-1] if self._cache else (self.size, b"")
        onward = first <= start <= first + len(data) + GAP_BYTES
        self._ahead = min(4 * self._ahead, _REQUEST_BYTES) if onward else _FIRST_READ_BYTES
        (data,) = self.spans([(start, max(length, self._ahead))])
        self._cache.append((start, data))
        while len(self._cache) > 1 and sum(len(kept) for _, kept in self._cache) > _CACHE_BYTES:
            del self._cache[0]
        return start, data

    def spans(self, wanted: Iterable[Span]) -> Iterator[bytes]:
        """The bytes of each span, in order. Spans in rising order share requests."""
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            for batch in _batches(wanted):
                asked = [
                    [pool.submit(self._fetch, *part) for part in _parts(group)] for group in batch
                ]
                for group, parts in zip(batch, asked, strict=True):
                    data, first = b"".join(part.result() for part in parts), group[0][0]
                    yield from (data[start - first : start - first + n] for start, n in group)

    def _fetch(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        return failures.reading(self.url, self._request, start, stop) if start < stop else b""

    def _request(self, start: int, stop: int) -> bytes:
        if not is_web(self.url):
            return bytes(self._system.cat_file(self._inner, start=start, end=stop))
        # Unlike cat_file, this notices a server that ignores the range before it has sent it all.
        try:
            with self._system.open(self._inner, size=self.size, cache_type="none") as file:
                file.seek(start)
                return bytes(file.read(stop - start))
        except ValueError as error:
            if self.size <= _REQUEST_BYTES:
                return bytes(self._system.cat_file(self._inner)[start:stop])
            raise BbsegError(
                f"The server of {self.url} does not send parts of a file. Copy it to a disk."
            ) from error


def _parts(group: list[Span]) -> list[tuple[int, int]]:
    """The start and stop of each request for a group of neighbouring spans."""
    start, stop = group[0][0], sum(group[-1])
    return [(at, min(at + _REQUEST_BYTES, stop)) for at in range(start, stop, _REQUEST_BYTES)]


def _batches(wanted: Iterable[Span]) -> Iterator[list[list[Span]]]:
    """Groups of neighbouring spans, as many at a time as keep the requests busy."""
    batch: list[list[Span]] = []
    held = 0
    for start, length in wanted:
        gap = start - sum(batch[-1][-1]) if batch else -1
        if 0 <= gap <= GAP_BYTES and start + length - batch[-1][0][0] <= _REQUEST_BYTES:
            batch[-1].append((start, length))
            held += gap + length
            continue
        if held + length > REQUESTS_AT_ONCE * _REQUEST_BYTES:
            yield batch
            batch, held = [], 0
        batch.append([(start, length)])
        held += length
    yield batch
