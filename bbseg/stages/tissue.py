"""The stored supervoxel graph with its weighed links, which clustering writes and edits read.

Node i is supervoxel i + 1.
"""

from functools import cached_property

import numpy as np

from bbseg.config import Clustering
from bbseg.graph.neurons.passes import plain_links
from bbseg.graph.neurons.pieces import Links
from bbseg.graph.neurons.setting import Setting, learn_setting
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.tables import Graph
from bbseg.io.folder import Folder
from bbseg.io.store import Store
from bbseg.kernels.columns import stacked

FEWEST_VOXELS = 10
KEPT_PARTS = 4
# Format 1 kept neither contrast nor necks. These are usual, over the threshold and the intensity.
USUAL_CONTRAST, USUAL_NECK = 3.0, 0.8


def sized(store: Store, voxels: int) -> int:
    """A voxel of over 1 µm³ counts as its volume: in such stacks a whole cell is few voxels."""
    volume = max(float(np.prod(store.geometry.voxel_size_um)), 1)
    return max(round(voxels / volume), min(voxels, FEWEST_VOXELS))


def read_setting(store: Store, how: Clustering, folder: Folder | None = None) -> Setting:
    how = how.model_copy(update={"least_neuron_voxels": sized(store, how.least_neuron_voxels)})
    return Setting.of((folder or store.tables).read_table("setting"), how)


def read_links(store: Store, part: int) -> Links:
    """Those whose lower node is in this part."""
    return Links(**store.parts.read("links", part))


def read_tissue(store: Store, how: Clustering, part: int) -> Tissue:
    return Tissue.of(Graph.of(store.parts.read("graph", part)), read_setting(store, how))


class Finished:
    """The graph of a finished result that has supervoxels. Format 1 has its links weighed now."""

    def __init__(self, store: Store) -> None:
        record = store.record()
        self.store, self._old = store, record["format_version"] == 1
        self._how = Clustering(**record["settings"]["clustering"])
        self._kept: dict[int, tuple[Tissue, Links]] = {}

    @cached_property
    def setting(self) -> Setting:
        return self._weighed[0].setting if self._old else read_setting(self.store, self._how)

    def part(self, part: int) -> tuple[Tissue, Links]:
        """Its links are between nodes of the whole stack."""
        if self._old:
            return self._weighed
        kept, store = self._kept, self.store
        found = kept.get(part) or (read_tissue(store, self._how, part), read_links(store, part))
        # Replaced and never changed, since several threads may be here.
        others = [item for item in kept.items() if item[0] != part]
        self._kept = dict([*others, (part, found)][-KEPT_PARTS:])
        return found

    def loose_pieces(self, part: int) -> np.ndarray:
        """A number for each node's piece within the part, which holds for unlabelled ones too."""
        if self._old:
            return np.arange(len(self._weighed[0]))
        return self.store.parts.read("pieces", part)["piece"]

    def among(self, ids: np.ndarray) -> tuple[Tissue, Links]:
        """Of these sorted supervoxels alone, numbered from 0."""
        parts, nodes, links = self.store.parts, [], []
        for part, at in parts.holding(ids).items():
            tissue, own = self.part(part)
            nodes.append(tissue.graph.nodes(ids[at] - 1 - parts.firsts[part]))
            links.append(own.among(ids - 1)._asdict())
        return Tissue(Graph.of_nodes(stacked(nodes)), self.setting), Links(**stacked(links))

    @cached_property
    def _weighed(self) -> tuple[Tissue, Links]:
        table = self.store.tables.read_table("graph")
        intensity = np.linalg.norm(table["light"], axis=1) / table["voxels"]
        table["contrast"] = USUAL_CONTRAST * table["voxels"]
        table["neck"] = USUAL_NECK * table["contact"] * intensity[table["edges"]].min(axis=1)
        graph = Graph.of(table)
        tissue = Tissue.of(graph, learn_setting(graph, graph.voxels.sum(), False, self._how))
        return tissue, plain_links(tissue)
