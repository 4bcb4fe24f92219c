"""The paper's clustering: one normalized cut of all supervoxels into a given or estimated count.

Unlike the default, it has the whole graph in one task.
"""

from dataclasses import asdict

import numpy as np
from threadpoolctl import threadpool_limits

from bbseg.config import Settings
from bbseg.graph.spectral import cuts
from bbseg.graph.spectral.partitions import Here, RowMatrix, Tasks
from bbseg.light.scale.stage import sizes_in
from bbseg.paper.affinity import Nodes, affinity_rows
from bbseg.paper.clustering import pose
from bbseg.store.layout import Store
from bbseg.supervoxels.parts import whole_graph
from bbseg.workers.runner import Runner

# The partitions follow from the graph's size alone, so any cluster computes the same numbers.
PARTITION_ROWS = 100_000
MOST_PARTITIONS = 32


def run(runner: Runner, store: Store, settings: Settings) -> bool:
    """Write the table "cut" of the cluster stage, unless there is too little to cut."""
    if not runner.call(_pose, store, settings):
        return False
    start = cuts.Start(**store.work("cluster").read_table("start"))
    if runner.client is None or len(start.labels) < cuts.DISTRIBUTED_ROWS:
        runner.call(_cut, Here(), store, start)
    else:
        _cut(runner, store, start)
    return True


def _pose(store: Store, settings: Settings) -> bool:
    work = store.work("cluster")
    if not work.exists("start.npz"):
        graph, sizes = whole_graph(store), sizes_in(store, settings)
        if graph.voxels.sum() < sizes.least_neuron_voxels:
            return False
        nodes, start = pose(graph, sizes.reliable_voxels, settings.neurons)
        work.write_table("nodes", asdict(nodes))
        work.write_table("start", start._asdict())
    return True


def _read_nodes(store: Store) -> Nodes:
    return Nodes.of(store.work("cluster").read_table("nodes"))


def _cut(tasks: Tasks, store: Store, start: cuts.Start) -> None:
    size = len(start.labels)
    parts, nodes = (
        min(-(-size // PARTITION_ROWS), MOST_PARTITIONS),
        tasks.submit(_read_nodes, store),
    )
    with threadpool_limits(1):  # how BLAS splits a sum changes its last bits
        cut = cuts.normalized_cuts(
            RowMatrix.symmetric(tasks, affinity_rows, nodes, size, parts), start
        )
    if cut.residual > cuts.RESIDUAL:
        store.warn(
            "cluster",
            f"The eigensolver stopped at a residual of {cut.residual:.2g}, so neurons of like "
            "colour may be mixed up. Check the report's likely errors.",
        )
    # A label that k-means emptied keeps its nodes, so that a given count is met.
    labels = np.where(np.isin(start.labels, cut.labels), cut.labels, start.labels)
    store.work("cluster").write_table("cut", {"labels": labels})
