"""Trees that have been traced are kept in the result, until their neuron changes."""

import hashlib
from collections import defaultdict
from contextlib import suppress
from typing import Any
from zipfile import BadZipFile

import numpy as np

import bbseg
from bbseg.errors import BbsegError
from bbseg.files.folder import Folder
from bbseg.kernels.columns import chosen, rows_by_group
from bbseg.read.text.swc import Tree
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.trees.balls import balls
from bbseg.trees.drawings import Drawings
from bbseg.trees.trees import Skeleton, untyped

# A tree that cannot be read is traced again, and a result may be one that cannot be written to.
MISHAPS = (BbsegError, OSError, ValueError, KeyError, EOFError, BadZipFile)


class KeptTrees:
    """Of these `neurons`, as `table` has them. What is kept lacks what users have drawn."""

    def __init__(self, store: Store, table: Supervoxels, neurons: np.ndarray) -> None:
        self._folder, self.drawings = _folder(store), Drawings(store, table, neurons)
        self._names, self._balls = set(self._folder.names()), balls(store, table, neurons)
        painted = store.record().get("stages", {}).get("paint", {}).get("key")
        start = repr((bbseg.__version__, painted, store.geometry)).encode()
        digests = defaultdict[int, Any](lambda: hashlib.sha256(start))
        for part in table.each_of(neurons):
            part = chosen(part, ~np.isin(part["id"], self.drawings.replaced))
            for neuron, rows in rows_by_group(part["neuron"]).items():
                for name in ("id", "voxels", "start", "stop", "colour"):
                    digests[neuron].update(part[name][rows].tobytes())
        self._keys = {neuron: digest.hexdigest() for neuron, digest in digests.items()}

    def read(self, neuron: int) -> Skeleton | None:
        """With its drawings, or None if it must be traced."""
        if neuron not in self._keys:
            return self.drawings.applied(neuron, None)
        traced = self._balls.get(neuron) or self._traced(neuron)
        return traced and self.drawings.applied(neuron, traced)

    def _traced(self, neuron: int) -> Skeleton | None:
        if f"{neuron}.npz" in self._names:
            with suppress(*MISHAPS):
                found = self._folder.read_table(neuron)
                if found["key"] == self._keys[neuron]:
                    tree = Tree(found["points"], found["radii"], found["parents"])
                    return untyped(tree, bool(found["soma"]), found["bridged"])
        return None

    def write(self, neuron: int, tree: Skeleton) -> None:
        columns = vars(tree) | {"key": self._keys[neuron]}
        del columns["types"]
        with suppress(*MISHAPS):
            self._folder.write_table(neuron, {n: np.asarray(c) for n, c in columns.items()})


def forget_others(store: Store, neurons: np.ndarray) -> None:
    """Remove the trees of all but these neurons."""
    folder, names = _folder(store), {f"{neuron}.npz" for neuron in neurons.tolist()}
    for name in folder.names():
        if name.endswith(".npz") and name not in names:
            folder.remove(name)


def _folder(store: Store) -> Folder:
    return store.tables / "trees"
