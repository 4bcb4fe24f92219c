"""Running tasks on a Dask cluster, and the resumable block map."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from distributed import Client, as_completed

from bbseg.grid import Block, Grid
from bbseg.io.folder import Folder, Table

T = TypeVar("T")
WINDOW = 256


class Runner:
    """Runs functions on `client`, or in this process if it is None."""

    def __init__(self, client: Client | None = None) -> None:
        self.client = client

    def call(self, function: Callable[..., T], *args: Any) -> T:
        """`function(*args)` as one task."""
        if self.client is None:
            return function(*args)
        return self.client.submit(function, *args, pure=False).result()

    def map(
        self, title: str, function: Callable[..., T], items: Sequence[Any] | Grid, *args: Any
    ) -> Iterator[T]:
        """`function(item, *args)` for each item, yielded as they finish, in no fixed order."""
        if self.client is None:
            yield from (function(item, *args) for item in items)
            return
        submitted = (self.client.submit(function, item, *args, pure=False) for item in items)
        running = as_completed(list(itertools.islice(submitted, WINDOW)))
        for future in running:
            yield future.result()
            running.update(list(itertools.islice(submitted, 1)))

    def map_blocks(
        self,
        title: str,
        function: Callable[..., Table | None],
        blocks: Sequence[Block] | Grid,
        marks: Folder,
        *args: Any,
    ) -> None:
        """`function(block, *args)` for each block that has no done mark in `marks` yet.

        The mark is the table that the function returns: `marks.read_table(block.index)`.
        """
        done = set(marks.names())
        left = [block for block in blocks if f"{block.index}.npz" not in done]
        for _ in self.map(title, _run_and_mark, left, function, marks, *args):
            pass


def _run_and_mark(
    block: Block, function: Callable[..., Table | None], marks: Folder, *args: Any
) -> None:
    marks.write_table(block.index, function(block, *args) or {})
