"""The table of supervoxels, which says what neuron each belongs to. It is read part by part."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial

import numpy as np

from bbseg.errors import BbsegError
from bbseg.files.folder import Folder, Table
from bbseg.kernels.columns import chosen, stacked
from bbseg.store import older_formats
from bbseg.store.parts import OTHERS, Parts
from bbseg.store.summary import summarise, totals

NAME = "supervoxels"
INDEX = f"{OTHERS}/neurons"
# What an edit can change: any, and one that adds voxels.
EDITED, SHAPE = ("neuron", "confidence"), ("voxels", "start", "stop")
# So many parts' tables are kept in memory, and so many more of their neuron columns.
KEPT_TABLES, KEPT_COLUMNS = 16, 32


class Supervoxels:
    """Tables from here have an `id` column, in order. An instance keeps some of what it has read,
    and so sees only the changes that are made through it."""

    def __init__(self, tables: Folder) -> None:
        self.parts = Parts(tables)
        self._neuron_column = lru_cache(KEPT_COLUMNS)(
            lambda part: self.parts.folder(part).read_table(NAME, ["neuron"])["neuron"][1:]
        )
        self._stored_part = lru_cache(KEPT_TABLES)(partial(self.parts.read, NAME))

    def read(self, part: int) -> Table:
        """The columns are shared, and must not be changed."""
        table = chosen(self._stored_part(part), np.s_[1:])
        return table | {"id": self.parts.firsts[part] + 1 + np.arange(len(table["neuron"]))}

    def write(self, part: int, table: Table) -> Table:
        """Returns the part's rows of the index, for `write_index`."""
        self.parts.write(NAME, part, _stored(table))
        self._stored_part.cache_clear()
        self._neuron_column.cache_clear()
        return _entry(part, table)

    def write_index(self, entries: Iterable[Table]) -> None:
        """From the entries of all parts. One part's is quickly made, and so is not stored."""
        self.index = stacked(entries)
        if len(self.parts) > 1:
            self.parts.tables.write_table(INDEX, self.index)

    @cached_property
    def index(self) -> Table:
        """The `totals` of each neuron in each `part`, and a `fingerprint` for each part."""
        if len(self.parts) > 1:
            return older_formats.neuron_totals(self.parts.tables.read_table(INDEX))
        return _entry(0, self.read(0))

    @property
    def highest_neuron(self) -> int:
        return int(self.index["neuron"].max(initial=0))

    def summary(self) -> Table:
        """A row for each neuron that has voxels."""
        return summarise(self.index)

    def checked_ids(self, wanted: Iterable[int] | None = None) -> np.ndarray:
        """The neurons in `wanted`, or all if it is None, in order. An unknown one is refused."""
        ids = np.unique(self.index["neuron"][self.index["voxels"] > 0]).astype(np.int64)
        if wanted is None:
            return ids
        asked = set(wanted)
        if unknown := asked - set(ids.tolist()):
            held = f"{len(ids)}, with ids from {ids[0]} to {ids[-1]}" if len(ids) else "none"
            raise BbsegError(
                f"There is no neuron {', '.join(map(str, sorted(unknown)))}. The result has "
                f"{held}; its report.html lists them."
            )
        return np.array(sorted(asked), np.int64)

    def each_of(self, neurons: np.ndarray) -> Iterator[Table]:
        """The rows of these neurons, a part at a time, and always at least one table."""
        parts = np.unique(self.index["part"][np.isin(self.index["neuron"], neurons)])
        for part in parts.tolist() or [0]:
            table = self.read(part)
            yield chosen(table, np.isin(table["neuron"], neurons) & (table["neuron"] > 0))

    def of_neurons(self, neurons: np.ndarray) -> Table:
        return stacked(self.each_of(neurons))

    def rows(self, ids: np.ndarray) -> Table:
        """Of these sorted supervoxels."""
        holding = self.parts.holding(ids) or {0: np.empty(0, int)}
        return stacked(
            chosen(self.read(part), ids[at] - self.parts.firsts[part] - 1)
            for part, at in holding.items()
        )

    def neurons_at(self, ids: np.ndarray) -> np.ndarray:
        """The neuron labels for supervoxel labels of any shape."""
        flat, neurons = np.ravel(ids), np.zeros(np.shape(ids), np.uint32)
        filled = np.flatnonzero(flat != 0)
        for part, at in self.parts.holding(flat[filled]).items():
            rows = flat[filled[at]] - self.parts.firsts[part] - 1
            neurons.flat[filled[at]] = self._neuron_column(part)[rows]
        return neurons

    def fingerprint(self, change: Table | None = None) -> str:
        """Of the table as it is, or as it would be with the given columns of these rows."""
        prints = self.index["fingerprint"].tolist()
        for part, table in self._changed(change) if change else ():
            prints[part] = _fingerprint(table)
        return str(prints[0]) if len(prints) == 1 else _digest(["".join(prints).encode()])

    def change(self, change: Table) -> None:
        """Store the given columns of these rows. Doing it twice does no harm."""
        index = dict(self.index)
        prints = index.pop("fingerprint")
        entries = {part: self.write(part, table) for part, table in self._changed(change)}
        self.write_index(
            entries.get(part)
            or chosen(index, slice(*np.searchsorted(index["part"], [part, part + 1])))
            | {"fingerprint": prints[part : part + 1]}
            for part in range(len(self.parts))
        )

    def _changed(self, change: Table) -> Iterator[tuple[int, Table]]:
        for part, at in self.parts.holding(change["id"]).items():
            table = self.read(part)
            for name in change.keys() - {"id"}:
                table[name] = table[name].copy()
                table[name][change["id"][at] - self.parts.firsts[part] - 1] = change[name][at]
            yield part, table


def _stored(table: Table) -> Table:
    """Row 0 is empty, so that in the first part a supervoxel's row is its id."""
    return {name: np.insert(column, 0, 0, 0) for name, column in table.items() if name != "id"}


def _entry(part: int, table: Table) -> Table:
    found = totals(table)
    parts, fingerprint = np.full(len(found["neuron"]), part), np.array([_fingerprint(table)])
    return found | {"part": parts, "fingerprint": fingerprint}


def _fingerprint(table: Table) -> str:
    stored = _stored({name: table[name] for name in (*EDITED, *SHAPE)})
    return _digest(column.tobytes() for column in stored.values())


def _digest(chunks: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(chunks)).hexdigest()[:16]
