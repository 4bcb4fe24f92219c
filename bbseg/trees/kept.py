"""Trees that have been traced are kept in the result, until their neuron changes."""

import hashlib
from contextlib import suppress
from zipfile import BadZipFile

import numpy as np

import bbseg
from bbseg.errors import BbsegError
from bbseg.files.folder import Folder
from bbseg.kernels.columns import rows_by_group
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.trees.trees import Skeleton

# A tree that cannot be read is traced again, and a result may be one that cannot be written to.
MISHAPS = (BbsegError, OSError, ValueError, KeyError, EOFError, BadZipFile)


class KeptTrees:
    """Of these `neurons`, as `table` has them."""

    def __init__(self, store: Store, table: Supervoxels, neurons: np.ndarray) -> None:
        self._folder = _folder(store)
        self._names = set(self._folder.names())
        painted = store.record().get("stages", {}).get("paint", {}).get("key")
        start = repr((bbseg.__version__, painted, store.geometry)).encode()
        digests = {neuron: hashlib.sha256(start) for neuron in neurons.tolist()}
        for part in table.each_of(neurons):
            for neuron, rows in rows_by_group(part["neuron"]).items():
                for name in ("id", "voxels", "start", "stop", "colour"):
                    digests[neuron].update(part[name][rows].tobytes())
        self._keys = {neuron: digest.hexdigest() for neuron, digest in digests.items()}

    def read(self, neuron: int) -> Skeleton | None:
        if f"{neuron}.npz" in self._names:
            with suppress(*MISHAPS):
                found = self._folder.read_table(neuron)
                if found["key"] == self._keys[neuron]:
                    shape = found["points"], found["radii"], found["parents"]
                    return Skeleton(*shape, soma=bool(found["soma"]), bridged=found["bridged"])
        return None

    def write(self, neuron: int, tree: Skeleton) -> None:
        columns = vars(tree) | {"key": self._keys[neuron]}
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
