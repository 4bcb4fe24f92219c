"""Clustering the supervoxel graph into neurons, and revising the clusters for proofreading."""

from dataclasses import asdict

import numpy as np
from threadpoolctl import threadpool_limits

from bbseg.config import Clustering, Settings
from bbseg.execution.runner import Runner
from bbseg.graph import clustering, paper_clustering, revision, spectral
from bbseg.graph.affinity import Nodes, affinity_rows
from bbseg.graph.assignment import Tissue
from bbseg.graph.fading import fading_at
from bbseg.graph.partitions import Here, RowMatrix, Tasks
from bbseg.graph.tables import Graph
from bbseg.io.store import Store

# The partitions follow from the graph's size alone, so any cluster computes the same numbers.
PARTITION_ROWS = 100_000
MOST_PARTITIONS = 32
FEWEST_VOXELS = 10
LEAST_DOUBT = 0.1


def run(runner: Runner, store: Store, settings: Settings) -> None:
    if not store.work("cluster").exists("start.npz"):
        runner.call(_pose, store, settings)
    start = spectral.Start(**store.work("cluster").read_table("start"))
    if runner.client is None or len(start.labels) < spectral.DISTRIBUTED_ROWS:
        runner.call(_cut, Here(), store, start)
    else:
        _cut(runner, store, start)
    runner.call(_conclude, store, settings)


def read_graph(store: Store) -> Graph:
    return Graph.of(store.tables.read_table("graph"))


def _sized(store: Store, how: Clustering) -> Clustering:
    """A voxel of over 1 µm³ counts as its volume: in such stacks a whole cell is few voxels."""
    volume = max(float(np.prod(store.geometry.voxel_size_um)), 1)
    sizes = ("reliable_voxels", "least_neuron_voxels")
    least = {name: min(getattr(how, name), FEWEST_VOXELS) for name in sizes}
    return how.model_copy(
        update={name: max(round(getattr(how, name) / volume), least[name]) for name in sizes}
    )


def _pose(store: Store, settings: Settings) -> None:
    graph, how, count = read_graph(store), _sized(store, settings.clustering), settings.neurons
    if how.affinity == "paper" and graph.voxels.sum() >= how.least_neuron_voxels:
        learned, labels = clustering.learn(graph, how), np.zeros(len(graph), int)
        learned, problem = (
            learned._replace(by_colour=True),
            paper_clustering.pose(graph, how, count),
        )
    else:
        learned, tissue, labels = clustering.propose(graph, how, count)
        labels = revision.split_until(tissue, labels, count or 0)
        problem = clustering.pose(tissue, labels)
    work = store.work("cluster")
    work.write_table("proposal", {"labels": labels, "rows": problem.rows, **learned.table()})
    work.write_table("nodes", asdict(problem.nodes))
    work.write_table("start", problem.start._asdict())


def _read_nodes(store: Store) -> Nodes:
    return Nodes.of(store.work("cluster").read_table("nodes"))


def _cut(tasks: Tasks, store: Store, start: spectral.Start) -> None:
    cut, size = spectral.Cut(start.labels, 0.0), len(start.labels)
    if size:
        parts = min(-(-size // PARTITION_ROWS), MOST_PARTITIONS)
        nodes = tasks.submit(_read_nodes, store)
        with threadpool_limits(1):  # how BLAS splits a sum changes its last bits
            matrix = RowMatrix.symmetric(tasks, affinity_rows, nodes, size, parts)
            cut = spectral.normalized_cuts(matrix, start)
    if cut.residual > spectral.RESIDUAL:
        store.warn(
            "cluster",
            f"The eigensolver stopped at a residual of {cut.residual:.2g}, so neurons of like "
            "colour may be mixed up. Check the report's likeliest splits and merges.",
        )
    store.work("cluster").write_table("cut", {"labels": cut.labels})


def _conclude(store: Store, settings: Settings) -> None:
    work, how = store.work("cluster"), _sized(store, settings.clustering)
    proposal = work.read_table("proposal")
    learned = clustering.Learned.of(proposal)
    tissue, labels = learned.tissue(read_graph(store), how), proposal["labels"]
    before, cut = labels[proposal["rows"]], work.read_table("cut")["labels"]
    # A label that k-means emptied keeps its nodes, so that a given count is met.
    labels[proposal["rows"]] = np.where((before > 0) & ~np.isin(before, cut), before, cut)
    if how.affinity == "learned":
        labels = labels if settings.neurons else clustering.rejoin(tissue, labels, how)
        labels = clustering.settle(tissue, labels)
    labels = clustering.by_falling_size(labels, tissue.graph.voxels)
    if settings.neurons and 0 < (found := labels.max(initial=0)) < settings.neurons:
        store.warn("cluster", f"Only {found} of {settings.neurons} neurons could be told apart.")
    if store.geometry.channels > 1 and not tissue.by_colour and how.join_by_colour is None:
        store.warn(
            "cluster",
            "There are more neurons than colours to tell them by, so only pieces that touch or "
            "point at each other were joined. Set clustering.join_by_colour to overrule this.",
        )
    clusters = {
        "neuron": labels,
        "confidence": clustering.confidence(tissue, labels),
        "colour": tissue.colours(labels)[labels] * fading_at(tissue.graph, learned.fading),
    }
    store.tables.write_table("clusters", clusters | learned.table())


def _stored(store: Store) -> tuple[Tissue, np.ndarray]:
    """A result's tissue, and its labels from before any edit. Node i is supervoxel i + 1."""
    clusters, recorded = store.tables.read_table("clusters"), store.record()["settings"]
    how = _sized(store, Clustering(**recorded["clustering"]))
    return clustering.Learned.of(clusters).tissue(read_graph(store), how), clusters["neuron"]


def recluster(store: Store, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neuron and confidence by supervoxel id, such that each non-zero seed is its own neuron id."""
    tissue, labels = _stored(store)
    labels = revision.constrain(tissue, labels, seeds[1:])
    compact = np.unique(np.append(0, labels), return_inverse=True)[1][1:]
    return np.append(0, labels), np.append(0, clustering.confidence(tissue, compact))


def split(store: Store, members: np.ndarray, seeds: np.ndarray | None = None) -> np.ndarray:
    """The smaller side of these supervoxel ids; `seeds` marks members of the sides with 1 and 2."""
    tissue = _stored(store)[0]
    if seeds is None:
        return revision.split(tissue, members - 1)
    graph = tissue.graph.among(members - 1)
    return revision.smaller_side(revision.spread_seeds(tissue, graph, seeds), graph.voxels)


def doubts(
    store: Store, neuron: np.ndarray, most: int
) -> tuple[list[tuple[int, int, float]], list[tuple[int, float]]]:
    """The likeliest merges and splits, with scores, given the neuron of each supervoxel id."""
    tissue, labels = _stored(store)[0], neuron[1:].astype(np.int64)
    pairs, sameness = revision.likely_merges(tissue, labels)
    names, unlikeness = revision.likely_splits(tissue, labels)
    merges = sorted(zip(*pairs.T.tolist(), sameness.tolist(), strict=True), key=lambda m: -m[2])
    splits = sorted(zip(names.tolist(), unlikeness.tolist(), strict=True), key=lambda s: -s[1])
    return (
        [doubt for doubt in merges[:most] if doubt[-1] >= LEAST_DOUBT],
        [doubt for doubt in splits[:most] if doubt[-1] >= LEAST_DOUBT],
    )
