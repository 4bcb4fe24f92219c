"""The image of a result that holds no copy of it, read from where the input lies."""

from dataclasses import dataclass, replace
from shlex import quote
from typing import Any

import numpy as np

from bbseg.errors import BbsegError, DamagedError, MissingError, StorageError
from bbseg.files.folder import Folder
from bbseg.grid import Block, Grid, Shape, level_factors
from bbseg.kernels.binning import binned_box
from bbseg.read.images import zarr_store
from bbseg.read.stack import Stack, open_stack
from bbseg.store import checksums, older_formats
from bbseg.store.layout import Store


@dataclass(frozen=True)
class InPlace:
    """One level of the image's pyramid. It is indexed like a (c, z, y, x) Zarr array."""

    root: Folder
    stack: Stack | None
    fine: Grid  # the blocks of the full-size image
    channels: int
    dtype: np.dtype
    levels: tuple[Shape, ...]  # the factors of each
    level: int = 0
    trouble: str = ""  # why there is no `stack`, and what to do

    ndim = 4

    @classmethod
    def of(cls, store: Store, dtype: np.dtype, stack: Stack | None, trouble: str = "") -> "InPlace":
        geometry, levels = store.geometry, tuple(level_factors(store.geometry))
        return cls(store.root, stack, geometry.grid, geometry.channels, dtype, levels, 0, trouble)

    def at(self, level: int) -> "InPlace":
        return replace(self, level=level)

    @property
    def shape(self) -> Shape:
        return (self.channels, *Grid(self.fine.shape, self.levels[self.level]).counts)

    @property
    def shards(self) -> Shape:
        return (self.channels, *self.fine.block)

    @property
    def chunks(self) -> Shape:
        """What is read most cheaply at once."""
        native = self.stack.native_chunk if self.stack else self.fine.block
        return (1, *np.clip(native, 32, 128).tolist())

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """`key` has a number or a slice for each axis; or for the channels, an ellipsis."""
        spans = [range(n)[side] for n, side in zip(self.shape[1:], key[1:], strict=True)]
        ends = [[span] if isinstance(span, int) else [*span[:1], *span[-1:]] for span in spans]
        start = tuple(min(each, default=0) for each in ends)
        box = Block(0, start, tuple(max(each, default=-1) + 1 for each in ends))
        within = (0 if isinstance(span, int) else slice(None, None, span.step) for span in spans)
        return self._read(box)[key[0], *within]

    def _read(self, box: Block) -> np.ndarray:
        if self.stack is None:
            raise BbsegError(self.trouble)
        if not self.level:
            if not checksums.are_kept(self.root):
                return self.stack.read(box.region)
            voxels = checksums.checked(self.root, self.fine, box, self.stack.read)
            if voxels is None:
                raise DamagedError(
                    f"The voxels of {self.stack.name} have changed since {self.root.url} was made "
                    "from them. Restore the input from a copy, or segment it with --overwrite."
                )
            return voxels
        means = binned_box(self.at(0)._read, self.channels, self.fine, box, self.levels[self.level])
        return (means if self.dtype.kind == "f" else np.rint(means)).astype(self.dtype)


def check_input(stack: Stack) -> None:
    if not (stack.paths and stack.array is None and zarr_store.is_zarr(stack.name)):
        raise BbsegError(
            f"--no-copy reads small boxes of the input again and again, which only a Zarr store "
            f"allows, and {stack.name} is none. Convert it to OME-Zarr, or leave out --no-copy."
        )


def with_input(store: Store) -> Store:
    """The store, able to read its image. If it cannot, its `input_trouble` says why."""
    if store.source or store.copied:
        return store
    record, stack, trouble = store.record(), None, ""
    source, digest = older_formats.last_seen(store.root, record)
    try:
        stack = open_stack(source, older_formats.settings_of(record).input)
        if stack.identity["digest"] != digest:
            trouble = f"{source} has changed since it was read."
    except BbsegError as error:
        passing = isinstance(error, StorageError) and not isinstance(error, MissingError)
        trouble = str(error) if passing else f"{source} has moved, or cannot be read."
    if trouble:
        trouble = (
            f"This result holds no copy of its image. {trouble} To point to the image again, "
            f"repeat `bbseg segment INPUT -o {quote(store.root.url)} --no-copy` with its present "
            "place and the same options. If its voxels are the same, nothing is segmented again."
        )
    dtype = np.dtype(record["input"]["dtype"])
    return replace(store, source=InPlace.of(store, dtype, None if trouble else stack, trouble))
