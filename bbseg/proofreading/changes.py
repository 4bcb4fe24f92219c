"""For each edit that changed the table of supervoxels, those rows before and after it."""

import numpy as np

from bbseg.errors import MissingError
from bbseg.files.folder import Table
from bbseg.proofreading.actions import Plan
from bbseg.store.edit_log import CHANGES, Step
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import EDITED


def of_plan(plan: Plan) -> Table:
    before = plan.rows
    after = {name: getattr(plan, name).astype(before[name].dtype) for name in EDITED}
    differs = np.any([after[name] != before[name] for name in EDITED], axis=0)
    change = {"supervoxel": before["id"][differs]}
    for name in EDITED:
        change |= {f"{name}_before": before[name][differs], f"{name}_after": after[name][differs]}
    return change


def rows(change: Table, side: str) -> Table:
    """As they were "before" or "after"."""
    return {"id": change["supervoxel"]} | {name: change[f"{name}_{side}"] for name in EDITED}


def read(store: Store, step: Step) -> Table:
    """The rows as this step leaves them."""
    folder = store.root / CHANGES
    if not folder.exists(f"{step.change}.npz"):
        raise MissingError(
            f"{folder.url}/{step.change}.npz, the record of what the edit changed, is missing. "
            "Restore it from a copy of the result."
        )
    return rows(folder.read_table(step.change), step.side)
