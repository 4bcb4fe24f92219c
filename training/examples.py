"""Training scenes reduced to the graph of their basins, with the truth about each."""

import tempfile
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
from scenes import Kind, scene
from scipy import ndimage, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bbseg.config import Input, Settings
from bbseg.fibres.description import describe
from bbseg.fibres.following import Fibres, follow
from bbseg.fibres.network import Judge
from bbseg.fibres.rods import ball_radius
from bbseg.fibres.statistics import measure_statistics
from bbseg.files.folder import Folder, Table
from bbseg.graph.colour.spread import hues
from bbseg.graph.merging import LearnedMerger
from bbseg.graph.tables import Graph
from bbseg.grid import Block, Geometry
from bbseg.kernels.columns import rows_by_group
from bbseg.kernels.contacts import relative_sides
from bbseg.kernels.groups import best_rows
from bbseg.light.calibration import stage as calibrate
from bbseg.light.copying.stage import copy_array
from bbseg.light.scale import stage as scale
from bbseg.neurons import stage as cluster
from bbseg.read.text.swc import Tree
from bbseg.run import pipeline
from bbseg.simulation.memory import Simulated
from bbseg.sizes import Sizes
from bbseg.store.layout import Store
from bbseg.supervoxels.foreground import read_foreground
from bbseg.supervoxels.stitching.stage import block_table, whole_basins
from bbseg.workers.runner import Runner

# A halo is under this share of its source's contrast, within this distance of its hue, and so
# many basins deep.
HALO_SHARE, HALO_HUE, HALO_STEPS = 0.45, 0.16, 4
# That of a soma reaches so many of its radii, and what is left of it may lack one of its dyes.
SOMA_HALO_RADII, SOMA_HALO_HUE = 4, 0.5
# A soma that was found is that of a neuron which has this share of it.
SWOLLEN = 0.1


@dataclass(frozen=True)
class Example:
    graph: Graph
    geometry: Geometry  # of the working grid
    packed: bool
    width_um: np.ndarray  # of the thinner neurites
    owned: sparse.csr_array  # (nodes, neurons) voxels; the rest of a node is debris
    cable: sparse.csr_array  # (nodes, neurons) share of each neuron's centre line
    trees: Tree  # of all neurons, in the graph's lengths
    point: np.ndarray  # (nodes,) the nearest point of its own neuron's tree, or -1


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
    """One scene, taken through the product's stages up to merging."""
    made = scene(seed, shrink, kind)
    shape, names = made.image.shape[1:], tuple(map(str, range(len(made.image))))
    settings = Settings(input=Input(channels=names))  # all are dyes, which is slow to find out
    with tempfile.TemporaryDirectory() as folder:
        geometry = Geometry(shape, made.settings.voxel_size_um, (0, 0, 0), names, shape)
        copy_array(store := Store(Folder.at(folder), geometry), made.image)
        for stage in takewhile(lambda stage: stage.name != "merge", pipeline.STAGES):
            stage.run(Runner(), store, settings)
        inner = scale.working(store)
        tables = [block_table(inner, block.index) for block in inner.geometry.grid]
        part, basins = whole_basins(inner, tables)
        places, keys, *_ = read_foreground(inner, Block(0, (0, 0, 0), inner.geometry.shape))
        packed = bool(calibrate.measured(inner).noise.packed)
        width_um = store.table("scale")["width_um"]
    nodes = np.full(inner.geometry.shape, -1, np.int32)
    nodes.flat[places] = basins[np.unique(keys, return_inverse=True)[1]]
    owned, cable = _owners(made, inner, nodes, len(part.graph))
    on_trees = _on_trees(made, inner, part.graph, owned)
    return Example(part.graph, inner.geometry, packed, width_um, owned, cable, *on_trees)


def merged(found: Example) -> Example:
    """With supervoxels for nodes."""
    settings, size_um = Settings(), found.geometry.voxel_size_um
    length = Sizes.of(settings, (1, 1, 1), size_um).supervoxel_length
    merger = LearnedMerger.learn(found.graph, settings.merging.tolerance, length)
    graph, groups, _ = merger(found.graph)
    rows = np.arange(len(groups))
    summing = sparse.csr_array((np.ones(len(rows), "f4"), (groups, rows)), (len(graph), len(rows)))
    point = found.point[best_rows(groups, found.graph.voxels)]
    owned, cable = summing @ found.owned, summing @ found.cable
    return replace(found, graph=graph, owned=owned, cable=cable, point=point)


def with_halos(found: Example) -> Example:
    """Light that a neuron casts beyond its own voxels is that neuron's too, and no debris."""
    graph, owned = found.graph, found.owned.toarray()
    if not found.owned.nnz:
        return found
    hue, contrast, owner = hues(graph.colours), graph.contrast / graph.voxels, owned.argmax(axis=1)
    # A soma that saturates looks far larger than it is.
    swollen = np.flatnonzero((graph.soma > 0) & (owned.max(axis=1) > SWOLLEN * graph.voxels))
    owned[swollen, owner[swollen]] += (graph.voxels - owned.sum(axis=1)).clip(0)[swollen]
    # For each basin, the one whose light it holds.
    source = np.where(owned.sum(axis=1) > 0.8 * graph.voxels, np.arange(len(graph)), -1)
    usual = np.ones(owned.shape[1])
    for neuron, rows in rows_by_group(np.where(source >= 0, owner, -1)).items():
        usual[neuron] = np.quantile(contrast[rows], 0.6)
    # Around a soma, a passing fibre owns only what is about as bright as it is elsewhere.
    own_light = (source >= 0) & (np.abs(np.log(contrast / usual[owner])) < -np.log(HALO_SHARE))
    somata = np.flatnonzero(graph.soma)
    radii = cdist(graph.centres, graph.centres[somata]) / ball_radius(graph.voxels[somata])
    near, nearby = np.nonzero((radii < SOMA_HALO_RADII) & (~own_light & (graph.soma == 0))[:, None])
    soma = somata[nearby]
    apart = np.linalg.norm(hue[near] - hue[soma], axis=1)
    cast = (contrast[near] < contrast[soma]) & (apart < SOMA_HALO_HUE)
    cast &= (source[near] < 0) | (apart < HALO_HUE) & (radii[near].min(axis=1, initial=9) < 3)
    best = np.flatnonzero(cast)[best_rows(near[cast], -(apart + 0.1 * radii[near, nearby])[cast])]
    source[near[best]], owned[near[best]] = soma[best], 0
    dim, lit = np.vstack([graph.edges, graph.edges[:, ::-1]]).T
    for _ in range(HALO_STEPS):
        bright = source[lit]
        cast = (source[dim] < 0) & (bright >= 0) & (contrast[dim] < HALO_SHARE * contrast[bright])
        apart = np.linalg.norm(hue[dim] - hue[bright], axis=1)
        cast &= apart < HALO_HUE
        best = np.flatnonzero(cast)[best_rows(dim[cast], -apart[cast])]
        source[dim[best]] = bright[best]
    rows = np.flatnonzero(source >= 0)
    owned[rows, owner[source[rows]]] += (graph.voxels - owned.sum(axis=1)).clip(0)[rows]
    point = np.where(owned.argmax(axis=1) == owner, found.point, -1)
    return replace(found, owned=sparse.csr_array(owned), point=point)


def followed(found: Example, judge: Judge) -> Fibres:
    """By the first half of the product's cluster stage."""
    graph, settings = found.graph, Settings()
    sizes = Sizes.of(settings, (1, 1, 1), found.geometry.voxel_size_um)
    stats = measure_statistics(graph, graph.voxels.sum(), found.packed, settings.clustering, sizes)
    return follow(graph, describe(graph, stats) | judge.notes(np.arange(len(graph))), stats, judge)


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
    store.tables.write_table("scale", {"width_um": found.width_um})
    store.parts.write("graph", 0, found.graph.table())
    store.work("merge/loose").write_table(0, {"loose": np.empty((0, 5), int)})
    cluster.run(Runner(), store, Settings(), judge)
    return store.parts.read("clusters", 0)["neuron"]


def _on_trees(
    made: Simulated, inner: Store, graph: Graph, owned: sparse.csr_array
) -> tuple[Tree, np.ndarray]:
    """The true trees as one, and each node's point of it."""
    sides = relative_sides(np.array(inner.geometry.voxel_size_um))
    points, parents, nearest = [np.empty((0, 3))], [np.empty(0, int)], np.full(len(graph), -1)
    members = rows_by_group(np.pad(owned.toarray(), [(0, 0), (1, 0)]).argmax(axis=1))
    for label, neuron in enumerate(made.neurons, start=1):
        tree, first = neuron.tree, sum(map(len, points))
        voxels = tree.points / made.settings.voxel_size_um - inner.corner
        points.append(voxels / inner.bins * sides)
        parents.append(np.where(tree.parents < 0, -1, first + tree.parents))
        if (rows := members.get(label)) is not None:
            nearest[rows] = first + KDTree(points[-1]).query(graph.centres[rows])[1]
    every = np.concatenate(parents)
    return Tree(np.vstack(points).astype("f4"), np.zeros(len(every), "f2"), every), nearest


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
