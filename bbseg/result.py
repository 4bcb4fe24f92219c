"""A finished segmentation, as Python sees it."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from distributed import default_client

from bbseg.editing import open_settled
from bbseg.execution.runner import Runner
from bbseg.export.table import neuron_table
from bbseg.graph.summary import check_neurons
from bbseg.io.store import IMAGE, NEURONS, SUPERVOXELS, Store
from bbseg.io.swc import Tree
from bbseg.skeletons import skeletonise
from bbseg.skeletons.trees import measure

if TYPE_CHECKING:
    import dask.array


class Result:
    """A segmentation on disk, from `segment` or `open_result`.

    Nothing is cached, so each call sees the edits made so far.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    def __repr__(self) -> str:
        return f"<bbseg.Result at {self.location}>"

    @property
    def location(self) -> str:
        """The path or URL of the OME-Zarr image."""
        return self._store.root.url

    @property
    def voxel_size_um(self) -> tuple[float, ...]:
        """As (z, y, x)."""
        return self._store.geometry.voxel_size_um

    @property
    def origin_um(self) -> tuple[float, ...]:
        """Where the first voxel's centre lies in the whole stack, as (z, y, x)."""
        return self._store.geometry.origin_um

    @property
    def image(self) -> "dask.array.Array":
        """The input, as (c, z, y, x)."""
        return self._array(IMAGE)

    @property
    def neurons(self) -> "dask.array.Array":
        """The (z, y, x) neuron labels; 0 is background."""
        return self._array(NEURONS)

    @property
    def supervoxels(self) -> "dask.array.Array":
        """The (z, y, x) labels of the pieces that neurons are made of; 0 is background."""
        return self._array(SUPERVOXELS)

    def table(self, *, skeletons: bool = True) -> dict[str, np.ndarray]:
        """Columns with a row for each neuron, as in the exported CSV; `pandas.DataFrame` takes it.

        Parameters
        ----------
        skeletons
            Whether to include cable length, branch points and pieces, which take a pass over
            the labels.
        """
        neurons = self._ids(None)
        trees = skeletonise(_current_runner(), self._store, neurons)
        shapes = {neuron: measure(tree) for neuron, tree in trees} if skeletons else None
        return neuron_table(self._store, neurons, shapes)

    def skeletons(self, neurons: Iterable[int] | None = None) -> dict[int, Tree]:
        """The skeleton of each neuron, computed on the current Dask client if there is one.

        Parameters
        ----------
        neurons
            The ids wanted. By default, all.

        Returns
        -------
        dict
            By id, an object with the arrays `points` (n, 3) as z, y, x in µm, `radii` in µm, and
            `parents`, which holds each node's parent's row, or -1 for the root of a piece.
        """
        trees = dict(skeletonise(_current_runner(), self._store, self._ids(neurons)))
        return {neuron: trees[neuron] for neuron in sorted(trees)}

    def _ids(self, wanted: Iterable[int] | None) -> np.ndarray:
        return check_neurons(self._store.tables.read_table("supervoxels"), wanted)

    def _array(self, path: str) -> "dask.array.Array":
        import dask.array

        array = self._store.root.array(path)
        # A new name each time, or Dask could serve blocks that it computed before an edit.
        return dask.array.from_array(array, chunks=array.shards, name=False)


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


def _current_runner() -> Runner:
    with suppress(ValueError):
        return Runner(default_client())
    return Runner()
