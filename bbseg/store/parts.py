"""Tables that have a row for each supervoxel are stored in parts, so that none is held whole.

A part is a box of blocks. Its supervoxels have consecutive ids.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbseg.files.folder import Folder, Table
from bbseg.kernels.columns import rows_by_group
from bbseg.store import older_formats

# Below the tables: all parts but the first, and what only results of several parts need.
OTHERS = "parts"


@dataclass(frozen=True)
class Parts:
    tables: Folder

    @cached_property
    def firsts(self) -> np.ndarray:
        """How many supervoxels come before each part."""
        return older_formats.firsts(self.tables)

    def __len__(self) -> int:
        return len(self.firsts)

    def part_of(self, ids: np.ndarray) -> np.ndarray:
        """-1 for id 0."""
        return np.searchsorted(self.firsts, ids) - 1

    def holding(self, ids: np.ndarray) -> dict[int, np.ndarray]:
        """By part, the positions in `ids` of its supervoxels. Id 0 is in none."""
        return rows_by_group(self.part_of(ids))

    def read(self, name: str, part: int) -> Table:
        return older_formats.part_table(self.tables, self.folder(part), name, self.firsts[part])

    def write(self, name: str, part: int, table: Table) -> None:
        self.folder(part).write_table(name, table, compress=True)

    def folder(self, part: int) -> Folder:
        return self.tables / f"{OTHERS}/{part}" if part else self.tables
