"""For each edit that changed the table of supervoxels, those rows before and after it.

An edit that draws also lists the voxels of background that it gives to supervoxels.
"""

from typing import NamedTuple

import numpy as np

from bbseg.errors import MissingError
from bbseg.files.folder import Table
from bbseg.kernels.columns import rows_of
from bbseg.proofreading.plans import Plan
from bbseg.store.edit_log import CHANGES, Step
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import EDITED, SHAPE


class Change(NamedTuple):
    """How things are on one side of an edit."""

    rows: Table
    moved: np.ndarray  # those of the rows' ids that have another neuron on the other side
    voxels: np.ndarray  # (m, 3)
    owners: np.ndarray  # their supervoxels, or 0


def of_plan(plan: Plan) -> Table:
    before = plan.rows
    after = {name: getattr(plan, name).astype(before[name].dtype) for name in EDITED}
    differs = np.any([after[name] != before[name] for name in EDITED], axis=0)
    drawn = {"voxel": plan.voxels, "owner": plan.owners} if len(plan.owners) else {}
    if drawn:
        after |= {name: before[name].copy() for name in SHAPE}
        differs[at := rows_of(before["id"], plan.owners)] = True
        np.add.at(after["voxels"], at, 1)
        np.minimum.at(after["start"], at, plan.voxels)
        np.maximum.at(after["stop"], at, plan.voxels + 1)
    change = {"supervoxel": before["id"][differs]}
    for name, column in after.items():
        change |= {f"{name}_before": before[name][differs], f"{name}_after": column[differs]}
    return change | drawn


def side_of(change: Table, side: str) -> Change:
    """As things were "before" or "after"."""
    names = [name for name in (*EDITED, *SHAPE) if f"{name}_{side}" in change]
    rows = {"id": change["supervoxel"]} | {name: change[f"{name}_{side}"] for name in names}
    moved = rows["id"][change["neuron_before"] != change["neuron_after"]]
    owners = change.get("owner", np.empty(0, int)) * (side == "after")
    return Change(rows, moved, change.get("voxel", np.empty((0, 3), int)), owners)


def read(store: Store, step: Step) -> Change:
    """As this step leaves things."""
    folder = store.root / CHANGES
    if not folder.exists(f"{step.change}.npz"):
        raise MissingError(
            f"{folder.url}/{step.change}.npz, the record of what the edit changed, is missing. "
            "Restore it from a copy of the result."
        )
    return side_of(folder.read_table(step.change), step.side)
