"""For each applied edit, by its row in the log, the table's rows before and after it."""

import numpy as np

from bbseg.editing.actions import Plan
from bbseg.errors import BbsegError
from bbseg.io.edit_log import CHANGES
from bbseg.io.folder import Table
from bbseg.io.store import Store
from bbseg.io.supervoxels import EDITED


def save(store: Store, row: int, plan: Plan) -> None:
    before = plan.rows
    after = {name: getattr(plan, name).astype(before[name].dtype) for name in EDITED}
    differs = np.any([after[name] != before[name] for name in EDITED], axis=0)
    change = {"supervoxel": before["id"][differs]}
    for name in EDITED:
        change |= {f"{name}_before": before[name][differs], f"{name}_after": after[name][differs]}
    (store.root / CHANGES).write_table(row, change)


def read(store: Store, row: int, side: str) -> Table:
    """The rows as they were "before" or "after"."""
    folder = store.root / CHANGES
    if not folder.exists(f"{row}.npz"):
        raise BbsegError(
            f"{folder.url}/{row}.npz, the record of edit {row + 1}, is missing. "
            "Restore it from a copy of the result."
        )
    change = folder.read_table(row)
    return {"id": change["supervoxel"]} | {name: change[f"{name}_{side}"] for name in EDITED}
