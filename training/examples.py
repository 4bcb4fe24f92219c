"""Training scenes reduced to what clustering starts from, with the truth about each supervoxel."""

import tempfile
from dataclasses import dataclass, replace

import numpy as np
from scenes import Kind, scene
from scipy import ndimage, sparse
from scipy.spatial.distance import cdist

from bbseg.config import Input, Settings
from bbseg.files.folder import Folder, Table
from bbseg.graph.colour.spread import hues
from bbseg.graph.tables import Graph
from bbseg.grid import Block, Geometry
from bbseg.kernels.groups import best_rows
from bbseg.light.calibration import stage as calibrate
from bbseg.light.copying.stage import copy_array
from bbseg.light.scale import stage as scale
from bbseg.neurons import stage as cluster
from bbseg.neurons.network import Judge
from bbseg.run import pipeline
from bbseg.simulation.memory import Simulated
from bbseg.store.layout import Store
from bbseg.supervoxels.foreground import read_foreground
from bbseg.supervoxels.parts import by_block, whole_graph
from bbseg.workers.runner import Runner

# A halo is under this share of its source's contrast, within this distance of its hue, and so
# many supervoxels deep.
HALO_SHARE, HALO_HUE, HALO_STEPS = 0.45, 0.16, 3
# That of a soma reaches so many of its radii, and what is left of it may lack one of its dyes.
SOMA_HALO_RADII, SOMA_HALO_HUE = 4, 0.5


@dataclass(frozen=True)
class Example:
    graph: Graph
    geometry: Geometry  # of the working grid
    packed: bool
    owned: sparse.csr_array  # (supervoxels, neurons) voxels; the rest of a supervoxel is debris
    cable: sparse.csr_array  # (supervoxels, neurons) share of each neuron's centre line


@dataclass(frozen=True)
class TablesInMemory(Folder):
    """On stacks this small, files would take a third of the time."""

    held: dict[str, Table]

    def __truediv__(self, name: str) -> "TablesInMemory":
        return TablesInMemory(f"{self.url}/{name}", self.held)

    def exists(self, name: str = "") -> bool:
        return f"{self.url}/{name}" in self.held

    def names(self) -> list[str]:
        return [
            path.rpartition("/")[2] for path in self.held if path.rpartition("/")[0] == self.url
        ]

    def write_bytes(self, name: str, _data: bytes) -> None:
        self.held[f"{self.url}/{name}"] = {}

    def read_table(self, name: str | int) -> Table:
        return {n: column.copy() for n, column in self.held[f"{self.url}/{name}.npz"].items()}

    def write_table(self, name: str | int, table: Table, **_: bool) -> None:
        self.held[f"{self.url}/{name}.npz"] = {n: np.array(column) for n, column in table.items()}


def example(seed: int, shrink: float, kind: Kind | None = None) -> Example:
    """One scene, taken through the product's stages up to clustering."""
    made = scene(seed, shrink, kind)
    shape, names = made.image.shape[1:], tuple(map(str, range(len(made.image))))
    settings = Settings(input=Input(channels=names))  # all are dyes, which is slow to find out
    with tempfile.TemporaryDirectory() as folder:
        store = Store(
            Folder.at(folder), Geometry(shape, made.settings.voxel_size_um, (0, 0, 0), names, shape)
        )
        copy_array(store, made.image)
        for stage in pipeline.STAGES[: [s.name for s in pipeline.STAGES].index("cluster")]:
            stage.run(Runner(), store, settings)
        inner = scale.working(store)
        graph = whole_graph(inner)
        nodes = _node_of_each_voxel(inner)
        packed = bool(calibrate.measured(inner).noise.packed)
    return Example(graph, inner.geometry, packed, *_owners(made, inner, nodes, len(graph)))


def with_halos(found: Example) -> Example:
    """Light that a neuron casts beyond its own voxels is that neuron's too, and no debris."""
    graph, owned = found.graph, found.owned.toarray()
    hue, contrast = hues(graph.colours), graph.contrast / graph.voxels
    # For each supervoxel, the one whose light it holds.
    source = np.where(owned.sum(axis=1) > 0.8 * graph.voxels, np.arange(len(graph)), -1)
    dim, lit = np.vstack([graph.edges, graph.edges[:, ::-1]]).T
    somata = np.flatnonzero(graph.soma)
    reach = SOMA_HALO_RADII * (graph.voxels[somata] / 4) ** (1 / 3)
    near, soma = np.nonzero(cdist(graph.centres, graph.centres[somata]) < reach)
    most_apart = np.repeat([HALO_HUE, SOMA_HALO_HUE], [len(dim), len(near)])
    dim, lit = np.append(dim, near), np.append(lit, somata[soma])
    for _ in range(HALO_STEPS):
        bright = source[lit]
        cast = (source[dim] < 0) & (bright >= 0) & (contrast[dim] < HALO_SHARE * contrast[bright])
        apart = np.linalg.norm(hue[dim] - hue[bright], axis=1)
        cast &= apart < most_apart
        best = np.flatnonzero(cast)[best_rows(dim[cast], -apart[cast])]
        source[dim[best]] = bright[best]
    if len(rows := np.flatnonzero(source >= 0)):
        rest = (graph.voxels - owned.sum(axis=1)).clip(0)
        owned[rows, owned[source[rows]].argmax(axis=1)] += rest[rows]
    return replace(found, owned=sparse.csr_array(owned))


def clustered(found: Example, judge: Judge) -> np.ndarray:
    """Each supervoxel's neuron, by the product's cluster stage."""
    box = {
        "start": [(0, 0, 0)],
        "stop": [found.geometry.shape],
        "first": [0],
        "count": [len(found.graph)],
    }
    store = Store(TablesInMemory("", {}), found.geometry)
    store.tables.write_table("parts", {name: np.array(column) for name, column in box.items()})
    store.tables.write_table("calibration", {"packed": np.array(found.packed)})
    store.parts.write("graph", 0, found.graph.table())
    store.work("merge/loose").write_table(0, {"loose": np.empty((0, 5), int)})
    cluster.run(Runner(), store, Settings(), judge)
    return store.parts.read("clusters", 0)["neuron"]


def _node_of_each_voxel(inner: Store) -> np.ndarray:
    places, keys, *_ = read_foreground(inner, Block(0, (0, 0, 0), inner.geometry.shape))
    parts, rows = inner.tables.read_table("parts"), {}
    for part, (first, count) in enumerate(zip(parts["first"], parts["count"], strict=True)):
        rows |= dict(by_block(inner, part, {"supervoxel": first + np.arange(count)}))
    nodes = np.full(inner.geometry.shape, -1, np.int32)
    by_key = np.concatenate([rows[block]["supervoxel"] for block in sorted(rows)])
    nodes.flat[places] = by_key[np.unique(keys, return_inverse=True)[1]]
    return nodes


def _owners(
    made: Simulated, inner: Store, nodes: np.ndarray, count: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """A neuron owns its voxels, and those within two of it that no nearer neuron does.

    Where several neurons share a voxel, each owns of it as much as it is bright.
    """
    rows, shape = made.truth.rows, (count, len(made.neurons))
    voxels = ((rows["voxel"] - inner.corner) // inner.bins).clip(0, np.subtract(nodes.shape, 1))
    flat, neuron = (
        np.ravel_multi_index(tuple(voxels.T), nodes.shape),
        rows["neuron"].astype(int) - 1,
    )
    light = np.array([np.linalg.norm(each.colour) for each in made.neurons])[neuron]

    def tally(node: np.ndarray, owner: np.ndarray, amount: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(
            (amount[node >= 0], (node[node >= 0], owner[node >= 0])), shape, "f4"
        )

    labels = np.zeros(nodes.shape, np.int16)
    labels.flat[flat[np.argsort(light)]] = 1 + neuron[np.argsort(light)]
    grown = labels
    for _ in range(2):
        grown = np.where(grown, grown, ndimage.maximum_filter(grown, 3))
    fringe = (labels == 0) & (grown > 0)
    owned = tally(nodes.flat[flat], neuron, light / np.bincount(flat, light)[flat])
    owned += tally(nodes[fringe], grown[fringe] - 1, np.ones(fringe.sum()))

    line, owner = flat[rows["centre"]], neuron[rows["centre"]]
    near = np.where(nodes >= 0, nodes, ndimage.maximum_filter(nodes, 3)).flat[line]
    return owned, tally(near, owner, 1 / np.bincount(owner)[owner])
