"""The stored supervoxel graph with its weighed links, which clustering writes and edits read."""

import numpy as np

from bbseg.config import Clustering
from bbseg.graph.neurons.joining import plain_links
from bbseg.graph.neurons.pieces import Links
from bbseg.graph.neurons.tissue import Setting, Tissue, learn_setting
from bbseg.graph.tables import Graph
from bbseg.io.store import Store

FEWEST_VOXELS = 10
# Format 1 kept neither contrast nor necks. These are usual, over the threshold and the intensity.
USUAL_CONTRAST, USUAL_NECK = 3.0, 0.8


def read_graph(store: Store) -> Graph:
    """Node i is supervoxel i + 1."""
    table = store.tables.read_table("graph")
    if "neck" not in table:
        intensity = np.linalg.norm(table["light"], axis=1) / table["voxels"]
        table["contrast"] = USUAL_CONTRAST * table["voxels"]
        table["neck"] = USUAL_NECK * table["contact"] * intensity[table["edges"]].min(axis=1)
    return Graph.of(table)


def sized(store: Store, voxels: int) -> int:
    """A voxel of over 1 µm³ counts as its volume: in such stacks a whole cell is few voxels."""
    volume = max(float(np.prod(store.geometry.voxel_size_um)), 1)
    return max(round(voxels / volume), min(voxels, FEWEST_VOXELS))


def read_setting(store: Store) -> Setting:
    return Setting.of(store.tables.read_table("setting"))


def read_links(store: Store) -> Links:
    return Links(**store.tables.read_table("links"))


def read_tissue(store: Store, how: Clustering) -> Tissue:
    how = how.model_copy(update={"least_neuron_voxels": sized(store, how.least_neuron_voxels)})
    return Tissue.of(read_graph(store), read_setting(store), how)


def finished_tissue(store: Store) -> tuple[Tissue, Links]:
    """Of a result that has supervoxels. One of format 1 has its links weighed now."""
    record = store.record()
    how = Clustering(**record["settings"]["clustering"])
    if record["format_version"] > 1:
        return read_tissue(store, how), read_links(store)
    graph = read_graph(store)
    tissue = Tissue.of(graph, learn_setting(graph, graph.voxels.sum(), False, how), how)
    return tissue, plain_links(tissue)
