"""Opening a result for reading: whole, with every edit in its labels, and in one state."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bbseg.errors import BbsegError, DamagedError
from bbseg.grid import Shape
from bbseg.kernels.columns import rows_of
from bbseg.proofreading import changes
from bbseg.proofreading.damage import check_repairable, find_damage, without_painting
from bbseg.proofreading.session import editing
from bbseg.store import contents
from bbseg.store.edit_log import Log
from bbseg.store.layout import NEURONS, REPORT, SUPERVOXELS, Store, open_store


def open_settled(location: str | Path) -> Store:
    """A finished result that is whole, and whose labels show every edit."""
    return Snapshot.of(open_whole(location)).store


def open_whole(location: str | Path) -> Store:
    """A finished result, with any lost file made again. Raises if one cannot be."""
    store = open_store(location)
    # The second look is for an edit that another process finished during the first.
    if _lost(store) and (damage := _lost(store)):
        store.check_current()
        check_repairable(store, damage)
        try:
            with editing(store):
                pass
        except BbsegError as error:
            found = contents.described(store.root, damage)
            raise BbsegError(f"{found} That could not be repaired. {error}") from error
    return store


def _lost(store: Store) -> contents.Damage:
    """Nothing needs the report."""
    damage = without_painting(store, find_damage(store))
    return {name: fault for name, fault in damage.items() if name != REPORT}


@dataclass(frozen=True)
class Snapshot:
    """A result's state at one moment. Readers take no lock, so they check it afterwards."""

    store: Store
    steps: int  # in its log

    @classmethod
    def of(cls, store: Store) -> "Snapshot":
        """Completes any edit that was cut short, for which it takes the lock."""
        store.check_current()
        while (log := Log.read(store.root)).unfinished:
            try:
                with editing(store):
                    pass
            except DamagedError:
                raise
            except BbsegError as error:
                raise BbsegError(f"The labels do not show the last edit yet. {error}") from error
        return cls(store, len(log.steps))

    @contextmanager
    def reading(self) -> Iterator[Store]:
        """Raises if the labels have changed by the end, also in place of an error from that."""
        try:
            yield self.store
        finally:
            self.store.check_current()
            if len(Log.read(self.store.root).steps) != self.steps:
                raise BbsegError(
                    f"{self.store.root.url} was edited while it was being read. Try again."
                )

    def read(self, path: str, key: Any) -> np.ndarray:
        """A part of an array as it was. Later edits are taken back, and a rerun is an error."""
        store = self.store
        try:
            values = np.asarray(store.zarr(path)[key])
            if path == NEURONS and (later := Log.read(store.root).steps[self.steps :]):
                ids = np.asarray(store.zarr(SUPERVOXELS)[key])
                for step in reversed(later):
                    side: Any = "before" if step.side == "after" else "after"
                    rows, _, voxels, owners = changes.read(store, step._replace(side=side))
                    places, inside = _places(voxels, key, store.geometry.shape)
                    ids.flat[places], values.flat[places] = owners[inside], 0
                    at = rows_of(rows["id"], ids)
                    values[at >= 0] = rows["neuron"][at[at >= 0]]
            return values
        finally:
            store.check_current()


def _places(voxels: np.ndarray, key: Any, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of (m, 3) `voxels` in what `key` takes of an array, and which have one."""
    taken = [np.atleast_1d(np.arange(n)[side]) for n, side in zip(shape, key, strict=True)]
    at = np.empty((3, len(voxels)), int)
    for axis, side in enumerate(taken):
        position = np.full(shape[axis], -1)
        position[side] = np.arange(len(side))
        at[axis] = position[voxels[:, axis]]
    inside = np.flatnonzero((at >= 0).all(axis=0))
    return np.ravel_multi_index(tuple(at[:, inside]), [max(len(side), 1) for side in taken]), inside


class SnapshotArray:
    """One of a result's arrays, which goes on giving the values of a `Snapshot`."""

    def __init__(self, snapshot: Snapshot, path: str) -> None:
        self._snapshot, self._path, array = snapshot, path, snapshot.store.zarr(path)
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.shards = array.shards

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._snapshot.read(self._path, key)
