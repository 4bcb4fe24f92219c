"""What users have drawn into the trees. Each edit's table is applied anew to what is traced.

Every node names a supervoxel, and belongs to the neuron that has that now. So a drawing follows
through later merges and cuts.
"""

import hashlib
from collections import defaultdict

import numpy as np

from bbseg.errors import MissingError
from bbseg.files.folder import Table
from bbseg.kernels.columns import rows_by_group
from bbseg.read.text.swc import NEURITES, SOMA
from bbseg.store.edit_log import CHANGES, Log
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.trees import shaping
from bbseg.trees.trees import Skeleton


def table_of(store: Store, tree: Skeleton, supervoxels: np.ndarray, **more: np.ndarray) -> Table:
    """In voxels, so that it outlasts a corrected voxel size."""
    size_um = store.geometry.voxel_size_um
    return {
        "points": (tree.points - store.geometry.origin_um) / size_um,
        "radii": tree.radii / size_um[2],
        **{name: getattr(tree, name) for name in ("parents", "types", "bridged")},
        "supervoxel": supervoxels.astype(np.int64),
        **more,
    }


def write(store: Store, table: Table) -> str:
    """Returns its name."""
    digest = hashlib.sha256(b"".join(column.tobytes() for column in table.values()))
    (store.root / CHANGES).write_table(name := f"drawing-{digest.hexdigest()[:16]}", table)
    return name


def read(store: Store, name: str) -> Table:
    if not (folder := store.root / CHANGES).exists(f"{name}.npz"):
        raise MissingError(
            f"{folder.url}/{name}.npz, which holds what an edit drew, is missing. Restore it from "
            "a copy of the result, or undo that edit."
        )
    return folder.read_table(name)


class Drawings:
    """Those of these `neurons`, as `table` has them."""

    def __init__(self, store: Store, table: Supervoxels, neurons: np.ndarray) -> None:
        self._geometry, wanted = store.geometry, set(neurons.tolist())
        self._of: dict[int, list[tuple[str, Table, np.ndarray]]] = defaultdict(list)
        # The supervoxels that an imported tree stands for, which are not traced.
        self.replaced = np.empty(0, np.int64)
        for entry in reversed(Log.read(store.root).applied):
            if entry.drawing and wanted & set(table.neurons_at(np.array(entry.subjects)).tolist()):
                self._take(entry.action, read(store, entry.drawing), table)

    def _take(self, action: str, drawing: Table, table: Supervoxels) -> None:
        """From the newest on. An import has taken in what was drawn before it."""
        ids = drawing["supervoxel"]
        owners = table.neurons_at(ids) * ~np.isin(ids, self.replaced)
        for neuron in rows_by_group(owners.astype(np.int64) - (owners == 0)):
            self._of[neuron].insert(0, (action, drawing, owners == neuron))
        if action == "swc":
            now = table.neurons_at(drawing["replaces"])
            self.replaced = np.union1d(self.replaced, drawing["replaces"][np.isin(now, owners)])

    def applied(self, neuron: int, traced: Skeleton | None) -> Skeleton:
        """The neuron's tree. `traced` is that of its supervoxels that are not `replaced`."""
        own = self._of.get(neuron, [])
        trees = [shaping.within(self._tree(each), rows) for act, each, rows in own if act == "swc"]
        tree, *others = [*trees, *filter(None, [traced])]
        for other in others:
            tree = shaping.joined(tree, other)
        for action, drawing, _ in own:
            drawn = self._tree(drawing)
            if action == "trace":
                tree = shaping.grafted(tree, drawn, drawing["reach"] * self._geometry.voxel_size_um)
            elif action == "root":
                tree = shaping.rooted(tree, drawn.points[0])
            elif action == "soma":
                tree = shaping.with_soma(tree, drawn.points[0], drawn.radii[0])
            elif action in NEURITES:
                tree = shaping.typed(tree, drawn.points[0], NEURITES[action])
        return tree

    def is_imported(self, neuron: int) -> bool:
        return any(action == "swc" for action, *_ in self._of.get(neuron, []))

    def _tree(self, drawing: Table) -> Skeleton:
        size_um, types = self._geometry.voxel_size_um, drawing["types"]
        points, radii = drawing["points"] * size_um + self._geometry.origin_um, drawing["radii"]
        soma = bool(types[0] == SOMA)
        return Skeleton(
            points, radii * size_um[2], drawing["parents"], soma, drawing["bridged"], types
        )
