"""How the cost grows with the stack, the supervoxels and the workers.

python benchmarks/scale.py [stacks] [clustering]
"""

import argparse
import resource
import tempfile
import time

import numpy as np
import psutil
from measuring import SCRATCH, segment, stack_of
from sklearn.metrics import adjusted_rand_score

from bbseg.config import Settings
from bbseg.execution.cluster import connect
from bbseg.graph.tables import AXIS_PAIRS, Graph
from bbseg.grid import Geometry
from bbseg.io.folder import Folder
from bbseg.io.store import Store, open_store
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.stages import cluster

BLOCK = ("--block", "64,128,128")


def stacks():
    """The same tissue in the same blocks, once and ten times over."""
    runs = {}
    for times, shape, workers in (
        (1, (64, 256, 384), 2),
        (10, (64, 1280, 768), 2),
        (10, (64, 1280, 768), 1),
    ):
        settings = Simulation(
            shape=shape, neurons=12, layout="volume", foreground=0.05, microscope=Microscope()
        )
        out = SCRATCH / "scale.ome.zarr"
        run = segment(stack_of(settings), out, *BLOCK, "--workers", str(workers))
        runs[times, workers] = run
        count = len(open_store(out).tables.read_table("supervoxels")["voxels"]) - 1
        print(
            f"{shape}, {workers} workers: {run.seconds:.1f} s, "
            f"{run.process_bytes / 2**20:.0f} MiB a worker, {count:,} supervoxels; {run.stages}"
        )
    small, large = runs[1, 2], runs[10, 2]
    print(
        f"ten times the stack: {large.seconds / small.seconds:.1f}× the time, "
        f"{large.process_bytes / small.process_bytes:.2f}× the memory; "
        f"two workers: {runs[10, 1].seconds / large.seconds:.2f}× as fast as one"
    )


def chains(count, neurons):
    """Each neuron a wandering chain of supervoxels, each of which also touches a random other."""
    rng = np.random.default_rng(0)
    truth = np.sort(rng.integers(neurons, size=count))
    voxels = np.ceil(rng.lognormal(4.5, 0.8, count))[:, None]
    colours = 30 * rng.random((neurons, 4))[truth] * rng.lognormal(0, 0.3, (count, 1))
    colours *= np.exp(rng.normal(0, 0.6, (count, 4)) / np.sqrt(voxels))
    centres = np.cumsum(rng.normal(0, 15, (count, 3)), axis=0)
    squares = centres[:, AXIS_PAIRS[0]] * centres[:, AXIS_PAIRS[1]] + [40, 0, 0, 1, 0, 1]
    light, rows = voxels * colours, np.arange(count)
    graph = Graph(
        *(voxels[:, 0], light, light * centres[:, :1], voxels * centres, voxels * squares),
        *(colours, colours, np.column_stack([rows[:-1], rows[1:]]), np.full(count - 1, 20.0)),
    )
    return graph.linked(np.column_stack([rows, rng.permutation(count)])), truth


def clustering(neurons=30):
    geometry = Geometry((1, 1, 1), (1, 1, 1), (0, 0, 0), tuple("abcd"), (1, 1, 1))
    for count in (10**5, 10**6):
        graph, truth = chains(count, neurons)
        with tempfile.TemporaryDirectory() as folder, connect(2) as runner:
            store = Store(Folder.at(folder), geometry)
            store.tables.write_table("graph", graph.table())
            started = time.perf_counter()
            cluster.run(runner, store, Settings())
            seconds = time.perf_counter() - started
            workers = runner.client.run(peak_bytes).values()
            labels = store.tables.read_table("clusters")["neuron"]
            rows = len(store.work("cluster").read_table("start")["labels"])
        print(
            f"{count:,} supervoxels, {rows:,} in the cut: {seconds:.0f} s, {labels.max()} of "
            f"{neurons} neurons, adjusted Rand index {adjusted_rand_score(truth, labels):.3f}; "
            f"peak {max(workers) / 2**30:.1f} GiB a worker, {peak_bytes() / 2**30:.1f} the driver"
        )


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["stacks", "clustering"])
    parts = parser.parse_args().parts
    if "stacks" in parts:
        stacks()
    if "clustering" in parts:
        clustering()
