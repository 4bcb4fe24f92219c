"""A finished segmentation, as Python sees it."""

import operator
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from distributed import default_client

from bbseg.errors import BbsegError
from bbseg.output.export.table import neuron_table
from bbseg.output.report import page
from bbseg.proofreading.opening import Snapshot, SnapshotArray, open_settled, open_whole
from bbseg.proofreading.questions.asker import Asker
from bbseg.proofreading.questions.question import Question
from bbseg.proofreading.request import (
    Action,
    Request,
    answer,
    at_points,
    command_for,
    on_neurons,
    typing,
)
from bbseg.proofreading.seed_files import read_mended
from bbseg.proofreading.session import editing
from bbseg.read.in_place import with_input
from bbseg.store.frame import first_voxel
from bbseg.store.layout import IMAGE, NEURONS, SUPERVOXELS, Store, open_store
from bbseg.trees.stage import skeletonise
from bbseg.trees.trees import Skeleton, measure
from bbseg.workers.runner import Runner

if TYPE_CHECKING:
    import dask.array


class Result:
    """A segmentation on disk, from `segment` or `open_result`.

    Each call sees the result as it is then, with any edit or rerun. Each edit is on the disk before
    it returns, says what it did, and raises `BbsegError` if it cannot be made.
    """

    def __init__(self, store: Store) -> None:
        self._opened = store
        self._asker: Asker | None = None

    @property
    def _store(self) -> Store:
        if open_store(self.location) != self._opened:
            self._opened, self._asker = open_whole(self.location), None
        return self._opened

    def __repr__(self) -> str:
        return f"<bbseg.Result at {self.location}>"

    @property
    def location(self) -> str:
        """The path or URL of the OME-Zarr image."""
        return self._opened.root.url

    @property
    def voxel_size_um(self) -> tuple[float, ...]:
        """As (z, y, x)."""
        return self._store.geometry.voxel_size_um

    @property
    def origin_um(self) -> tuple[float, ...]:
        """Where the first voxel's centre lies in the whole stack, as (z, y, x)."""
        return self._store.geometry.origin_um

    @property
    def first_voxel(self) -> tuple[int, ...]:
        """The same in voxels. Points count from the whole stack's corner, and arrays from this."""
        return tuple(first_voxel(self._store).tolist())

    @property
    def image(self) -> "dask.array.Array":
        """The input, as (c, z, y, x)."""
        store = with_input(self._store)
        if store.input_trouble:
            raise BbsegError(store.input_trouble)
        return _lazy(Snapshot(store, 0), IMAGE)

    @property
    def neurons(self) -> "dask.array.Array":
        """The (z, y, x) neuron labels; 0 is background. Later edits do not change this array."""
        return _lazy(Snapshot.of(self._store), NEURONS)

    @property
    def supervoxels(self) -> "dask.array.Array":
        """The (z, y, x) labels of the bits of neurite that neurons are made of; 0 is background."""
        return _lazy(Snapshot(self._store, 0), SUPERVOXELS)

    def table(self, *, skeletons: bool = True) -> dict[str, np.ndarray]:
        """Columns with a row for each neuron, as in the exported CSV; `pandas.DataFrame` takes it.

        Parameters
        ----------
        skeletons
            Whether to include the columns that are measured on the trees, such as cable length.
            Neurons that have changed since they were last traced take a pass over their voxels.
        """
        with Snapshot.of(self._store).reading() as store:
            neurons = store.supervoxels().checked_ids()
            trees = skeletonise(_current_runner(), store, neurons)
            shapes = {neuron: measure(tree) for neuron, tree in trees} if skeletons else None
            return neuron_table(store, neurons, shapes)

    def skeletons(self, neurons: Iterable[int] | None = None) -> dict[int, Skeleton]:
        """The skeleton of each neuron. Any tracing runs on the current Dask client, if any.

        Parameters
        ----------
        neurons
            The ids wanted. By default, all.

        Returns
        -------
        dict
            By id, an object with the arrays `points` (n, 3) as z, y, x in µm, `radii` in µm, and
            `parents`, which holds each node's parent's row, or -1 for the root of a piece.
            If its `soma` is true, row 0 is the soma. `bridged` marks the nodes that were added
            between pieces of the label, and `types` holds each node's type in an SWC file.
        """
        with Snapshot.of(self._store).reading() as store:
            ids = store.supervoxels().checked_ids(neurons)
            trees = dict(skeletonise(_current_runner(), store, ids))
        return {neuron: trees[neuron] for neuron in sorted(trees)}

    def questions(self, most: int = 20, neuron: int | None = None) -> list[Question]:
        """Up to `most` pairs of points whose `answer` is expected to mend most, the best first.

        With a `neuron`, they are about that one alone.
        """
        neuron = None if neuron is None else _whole(neuron, "A neuron's id")
        if (count := _whole(most, "The number of questions")) < 0:
            raise BbsegError(f"The number of questions must not be negative, but it is {most}.")
        with Snapshot.of(self._store).reading() as store:
            self._asker = self._asker or Asker(store)
            return self._asker.questions(count, neuron)

    def answer(self, a: Sequence[float], b: Sequence[float], same: bool | None) -> str:
        """Say whether two (z, y, x) voxels lie on the same neuron.

        Afterwards the labels agree with this, and with every earlier answer that it does not
        contradict. Their neurons are joined whole, or their neuron is cut between them.
        None says that one cannot tell, and ends the questions about that place.
        """
        if not isinstance(same, bool | np.bool_ | None):
            raise BbsegError(f"same must be True or False, or None, and not {same!r}.")
        return self._edit(answer(self._store, np.array([_point(a), _point(b)]), same))

    def trace(self, a: Sequence[float], b: Sequence[float]) -> str:
        """Add the brightest path from the voxel `a` to `b` to the label and the tree at `a`."""
        return self._edit_at("trace", a, b)

    def set_root(self, a: Sequence[float]) -> str:
        """Root the tree of the neuron at this (z, y, x) voxel there."""
        return self._edit_at("root", a)

    def set_soma(self, a: Sequence[float]) -> str:
        """As `set_root`, and the label's body around that voxel becomes the soma."""
        return self._edit_at("soma", a)

    def set_type(self, a: Sequence[float], type: str) -> str:
        """Mark the branch at this voxel, and all beyond it, as "axon", "dendrite" or "apical"."""
        return self._edit_at(typing(type), a)

    def import_swc(self, path: str | Path) -> str:
        """Take a tree that was mended in another tool as that of the neuron on which it lies."""
        return self._edit(Request("swc", [], [read_mended(Path(path), self._store)]))

    def merge(self, ids: Iterable[int]) -> str:
        """Join these neurons under the first id."""
        return self._edit_neurons("merge", ids)

    def split(self, id: int) -> str:
        """Divide a neuron in two at its likeliest seam. `answer` can say where instead."""
        return self._edit_neurons("split", [id])

    def remove(self, ids: Iterable[int] | int) -> str:
        """Erase these neurons."""
        return self._edit_neurons("remove", ids)

    def check(self, ids: Iterable[int] | int, checked: bool = True) -> str:
        """Mark these neurons as checked, or as not. A later change to one takes its mark away."""
        return self._edit_neurons("check" if checked else "uncheck", ids)

    def undo(self) -> str:
        """Take back the last edit."""
        with editing(self._store) as session:
            return session.undo()

    def update_report(self) -> None:
        """Draw report.html anew. After an edit from Python, it says that it is out of date."""
        with editing(self._store) as session:
            page.build(_current_runner(), session.store)

    def _edit_neurons(self, action: Action, ids: Iterable[int] | int) -> str:
        listed = ids if isinstance(ids, Iterable) else [ids]
        return self._edit(on_neurons(action, [_whole(each, "A neuron's id") for each in listed]))

    def _edit_at(self, action: Action, *points: Sequence[float]) -> str:
        return self._edit(at_points(self._store, action, np.array([*map(_point, points)])))

    def _edit(self, request: Request) -> str:
        with editing(self._store) as session:
            return session.apply(request, command_for(request))


def _lazy(snapshot: Snapshot, path: str) -> "dask.array.Array":
    import dask.array

    array = SnapshotArray(snapshot, path)
    # A new name each time, or Dask could serve blocks that it computed before an edit.
    return dask.array.from_array(array, chunks=array.shards, name=False, fancy=False)


def open_result(location: str | Path) -> Result:
    """Open the output of `segment`.

    Parameters
    ----------
    location
        Its path or URL.

    Raises
    ------
    BbsegError
        If there is no finished result there.
    """
    return Result(open_settled(location))


def _whole(value: Any, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise BbsegError(f"{name} must be a whole number, not {value!r}.") from None


def _point(value: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if (point := np.asarray(value, float)).shape == (3,) and np.isfinite(point).all():
            return point
    raise BbsegError(f"A point is three numbers, (z, y, x) in voxels, and not {value!r}.")


def _current_runner() -> Runner:
    with suppress(ValueError):
        return Runner(default_client())
    return Runner()
