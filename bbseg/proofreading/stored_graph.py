"""The supervoxels and links of a finished result, for edits and questions.

Row i is supervoxel i + 1.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bbseg.fibres.description import describe
from bbseg.fibres.statistics import Statistics
from bbseg.files.folder import Table
from bbseg.graph.tables import Graph
from bbseg.kernels.columns import chosen, rows_of, stacked
from bbseg.light.scale import stage as scale
from bbseg.neurons.pieces import Pieces, firmness, link_sums
from bbseg.proofreading import older_formats
from bbseg.store.layout import Store
from bbseg.store.older_formats import is_format_1, settings_of

# Of some 15 MB each. A neuron that crosses no more of them is read once for all its questions.
KEPT_PARTS = 16


class Stored(NamedTuple):
    """One part."""

    graph: Graph
    links: Table  # whose `pairs` are rows of the whole stack
    firm: np.ndarray  # the column from `firmness`, which `describe` lacks


class Finished:
    """Of a result that has supervoxels."""

    def __init__(self, store: Store) -> None:
        self.store, self._kept = store, dict[int, Stored]()
        self._settings = settings_of(store.record())

    @cached_property
    def stats(self) -> Statistics:
        how, tables = self._settings.clustering, self.store.tables
        sizes = scale.sizes_in(scale.working(self.store), self._settings)
        facts = older_formats.statistics(self.store, how, sizes)
        return facts or Statistics.of(tables.read_table("facts"), how, sizes)

    def part(self, part: int) -> Stored:
        kept = self._kept
        found = kept.get(part) or self._read(part)
        # Replaced and never changed, since several threads may be here.
        others = [item for item in kept.items() if item[0] != part]
        self._kept = dict([*others, (part, found)][-KEPT_PARTS:])
        return found

    def loose_pieces(self, part: int) -> np.ndarray:
        """A number for each supervoxel's piece within the part. Unlabelled ones have one too."""
        return self.store.parts.read("pieces", part)["piece"]

    def among(self, ids: np.ndarray) -> Pieces:
        """These sorted supervoxels, each as a piece of its own, with the links among them."""
        parts, tables, found = self.store.parts, [], []
        for part, at in parts.holding(ids).items():
            (graph, links, firm), first = self.part(part), parts.firsts[part]
            wanted = np.zeros(len(graph), bool)
            wanted[ids[at] - 1 - first] = True
            tables.append(self._described(graph, wanted) | {"firm": firm[wanted]})
            links = chosen(links, np.flatnonzero(wanted[links["pairs"][:, 0] - first]))
            pairs = rows_of(ids - 1, links["pairs"])
            found.append(chosen(links | {"pairs": pairs}, pairs[:, 1] >= 0))
        links = stacked(found)
        return Pieces(stacked(tables), links["pairs"], link_sums(links))

    def graph(self, part: int) -> Graph:
        if kept := self._kept.get(part):
            return kept.graph
        return Graph.of(self.store.parts.read("graph", part))

    def _described(self, graph: Graph, wanted: np.ndarray) -> Table:
        """A supervoxel's row depends on its neighbours, and on no others."""
        near = wanted.copy()
        near[graph.edges[wanted[graph.edges[:, 0]] | wanted[graph.edges[:, 1]]]] = True
        return chosen(describe(graph.among(np.flatnonzero(near)), self.stats), wanted[near])

    def _read(self, part: int) -> Stored:
        graph = self.graph(part)
        if is_format_1(self.store.tables):
            links = older_formats.links(graph, self.stats)
        else:
            links = self.store.parts.read("links", part)
            links |= {n: c.astype(np.float32) for n, c in links.items() if c.dtype == np.float16}
        own = links["pairs"] - self.store.parts.firsts[part]
        return Stored(graph, links, firmness(graph.voxels, own, links["odds"]))
