"""The graph of a result's neurons and unlabelled pieces, summed up part by part."""

from collections.abc import Iterable

import numpy as np

from bbseg.fibres.description import describe
from bbseg.files.folder import Table
from bbseg.kernels.groups import count_of, sums
from bbseg.neurons.pieces import Pieces, link_sums, share_of_pieces, whole_pieces
from bbseg.proofreading.stored_graph import Finished
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.workers.runner import Runner

# An unlabelled piece is named this, plus its part's first node, plus its number there.
LOOSE = 2**40
# Each part offers its largest, but all of them together no more than so many.
LEAST_LOOSE_VOXELS, MOST_LOOSE, MOST_LOOSE_IN_ALL = 25, 300, 30_000


class PieceGraph:
    """Keeps each part's sums until an edit changes that part, or one that it has links to."""

    def __init__(self, graph: Finished) -> None:
        self.graph = graph
        self._sums: dict[int, tuple[dict[int, str], Table]] = {}

    def refresh(self, runner: Runner, table: Supervoxels) -> None:
        prints = table.index["fingerprint"].tolist()
        fresh = [
            p for p, (seen, _) in self._sums.items() if all(prints[k] == v for k, v in seen.items())
        ]
        stale = np.setdiff1d(np.arange(len(prints)), fresh).tolist()
        for part, seen, share in runner.map("doubts", _sum_up, stale, self.graph):
            self._sums[part] = {other: prints[other] for other in seen}, share

    def pieces(self) -> tuple[np.ndarray, Pieces]:
        return whole_pieces(self._sums[part][1] for part in sorted(self._sums))

    def names_at(self, table: Supervoxels, ids: np.ndarray) -> np.ndarray:
        return _names_at(self.graph, table, ids)

    def members(self, table: Supervoxels, names: Iterable[int]) -> list[Table]:
        """The rows of each piece."""
        return [self._members(table, name) for name in names]

    def _members(self, table: Supervoxels, name: int) -> Table:
        if name < LOOSE:
            return table.of_neurons(np.array([name]))
        (part,) = table.parts.holding(np.array([name - LOOSE + 1]))
        rows = np.flatnonzero(_names(self.graph, table, part) == name)
        return table.rows(table.parts.firsts[part] + 1 + rows)


def _names(graph: Finished, table: Supervoxels, part: int) -> np.ndarray:
    """Each supervoxel's neuron, or its unlabelled piece if that is among the largest, or -1."""
    rows, pieces = table.read(part), graph.loose_pieces(part)
    # What a user has removed still has its confidence, and is not asked about again.
    loose = (rows["neuron"] == 0) & (rows["confidence"] == 0)
    sizes = sums(pieces, rows["voxels"] * loose, count_of(pieces))
    most = np.clip(MOST_LOOSE_IN_ALL // len(table.parts), 1, MOST_LOOSE)
    loose &= sizes[pieces] >= max(LEAST_LOOSE_VOXELS, np.sort(sizes)[-most:].min(initial=np.inf))
    names = np.where(rows["neuron"] > 0, rows["neuron"].astype(np.int64), -1)
    return np.where(loose, LOOSE + table.parts.firsts[part] + pieces, names)


def _names_at(graph: Finished, table: Supervoxels, ids: np.ndarray) -> np.ndarray:
    flat, names = ids.ravel(), np.empty(ids.size, np.int64)
    for part, at in table.parts.holding(flat).items():
        names[at] = _names(graph, table, part)[flat[at] - 1 - table.parts.firsts[part]]
    return names.reshape(ids.shape)


def _sum_up(part: int, graph: Finished) -> tuple[int, list[int], Table]:
    table, (nodes, links, firm) = graph.store.supervoxels(), graph.part(part)
    ends, described = _names_at(graph, table, links["pairs"] + 1), describe(nodes, graph.stats)
    described["firm"] = firm
    share = share_of_pieces(described, _names(graph, table, part), link_sums(links), ends)
    return part, [part, *table.parts.holding(links["pairs"][:, 1] + 1)], share
