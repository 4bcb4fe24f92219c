"""A result's arrays as napari wants them: lazy when sliced, and quick from slice to slice."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bbseg.grid import Block, Grid
from bbseg.store.layout import Store

# Of at most 128³ voxels each.
KEPT_CHUNKS = 400
THREADS = 4


class Chunks:
    """Reads boxes of arrays, and keeps the chunks: the next slice mostly lies in the same."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.array = functools.cache(store.zarr)
        self._chunk = functools.lru_cache(KEPT_CHUNKS)(self._decode)

    def read(self, path: str, leading: tuple[int, ...], box: Block) -> np.ndarray:
        """`leading` holds the channel, if the array has any."""
        array = self.array(path)
        chunks = Grid(array.shape[-3:], array.chunks[-3:]).covering(box.start, box.stop)
        voxels = np.empty(box.shape, array.dtype)

        def fill(chunk: Block) -> None:
            common = box.common(chunk)
            voxels[common.within(box)] = self._chunk(path, leading, chunk)[common.within(chunk)]

        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(fill, chunks))
        self._store.check_current()
        return voxels

    def _decode(self, path: str, leading: tuple[int, ...], chunk: Block) -> np.ndarray:
        array: Any = self.array(path)
        return np.asarray(array[*leading, *chunk.region])


@dataclass(frozen=True, eq=False)
class Lazy:
    """Part of a (z, y, x) volume, which `read` gives box by box once its values are needed."""

    read: Callable[[Block], np.ndarray]
    dtype: np.dtype
    sides: tuple[range | int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(side) for side in self.sides if isinstance(side, range))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __getitem__(self, key: Any) -> Any:
        keys = list(key) if isinstance(key, tuple) else [key]
        if not all(isinstance(each, slice | int | np.integer) for each in keys):
            return np.asarray(self)[key]
        sides = (s[keys.pop(0)] if keys and isinstance(s, range) else s for s in self.sides)
        part = replace(self, sides=tuple(sides))
        return part if part.ndim else np.asarray(part)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if not self.size:
            return np.empty(self.shape, dtype or self.dtype)
        spans = [side if isinstance(side, range) else range(side, side + 1) for side in self.sides]
        ends = np.array([(span[0], span[-1]) for span in spans]).T
        voxels = self.read(Block.around(ends, ends + 1))[*(np.s_[:: s.step] for s in spans)]
        return np.array(voxels.reshape(self.shape), dtype, copy=copy)
