"""The neuron table, in Python and as CSV."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bbseg.files.folder import Table
from bbseg.store.edit_log import Log
from bbseg.store.layout import Store
from bbseg.trees.trees import MEASURES

Shapes = Mapping[int, Mapping[str, float]]
# These came later. They go last, so that no earlier column has moved.
LAST_COLUMNS = list(MEASURES)[3:]


def neuron_table(store: Store, neurons: np.ndarray, shapes: Shapes | None) -> Table:
    """One-dimensional columns with a row for each of `neurons`; `shapes` are their skeletons'."""
    geometry, summary = store.geometry, store.supervoxels().summary()
    rows = {name: column[np.isin(summary["neuron"], neurons)] for name, column in summary.items()}
    table = {
        "neuron": rows["neuron"],
        "voxels": rows["voxels"],
        "volume_um3": rows["voxels"] * float(np.prod(geometry.voxel_size_um)),
    }
    if shapes is not None:
        for name, kind in MEASURES.items():
            table[name] = np.array([shapes[neuron][name] for neuron in rows["neuron"]], kind)
    table["confidence"] = rows["confidence"]
    for axis, name in enumerate("zyx"):
        for end, voxel in (("min", rows["start"]), ("max", rows["stop"] - 1)):
            offset_um = voxel[:, axis] * geometry.voxel_size_um[axis]
            table[f"{name}_{end}_um"] = geometry.origin_um[axis] + offset_um
    # With this prefix and no separator in it, no part of a name can start a spreadsheet formula.
    for channel, name in enumerate(geometry.channel_names):
        plain = re.sub(r'[\s,;"]+', "_", name)
        table[f"colour_{channel}_{plain}"] = rows["colour"][:, channel]
    table["fragment"] = rows["fragment"]
    table["checked"] = np.isin(rows["neuron"], list(Log.read(store.root).checked()))
    last = {name: table.pop(name) for name in LAST_COLUMNS if name in table}
    return table | last | {"kind": rows["kind"]}


def write_csv(path: Path, table: Table) -> None:
    """A value that a neuron does not have, such as a soma's radius, leaves its cell empty."""
    cells = [
        np.where(np.isnan(column), "", np.char.mod("%.7g", column))
        if column.dtype.kind == "f"
        else column
        if column.dtype.kind == "U"
        else np.char.mod("%d", column)
        for column in table.values()
    ]
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows([list(table), *zip(*cells, strict=True)])
