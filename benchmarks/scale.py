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
from scipy import ndimage
from sklearn.metrics import adjusted_rand_score

from bbseg.config import Settings
from bbseg.execution.cluster import connect
from bbseg.graph.colour.spread import unit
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
    """Each neuron a smoothly wandering chain of supervoxels, all in one box."""
    rng = np.random.default_rng(0)
    truth, rows = np.sort(rng.integers(neurons, size=count)), np.arange(count)
    voxels = np.ceil(rng.lognormal(4, 0.5, count))[:, None]
    colours = 30 * rng.random((neurons, 4))[truth] * rng.lognormal(0, 0.3, (count, 1))
    colours *= np.exp(rng.normal(0, 0.6, (count, 4)) / np.sqrt(voxels))
    heading = unit(ndimage.gaussian_filter1d(rng.normal(size=(count, 3)), 4, axis=0))
    walk, side = np.cumsum(12 * heading, axis=0), 12 * count ** (1 / 3)
    walk += rng.uniform(0, side, (neurons, 3))[truth]
    centres = np.abs(walk % (2 * side) - side)
    i, j = AXIS_PAIRS
    squares = centres[:, i] * centres[:, j] + 12 * heading[:, i] * heading[:, j] + 0.7 * (i == j)
    edges = np.column_stack([rows[:-1], rows[1:]])[truth[:-1] == truth[1:]]
    light, contact = voxels * colours, np.full(len(edges), 30.0)
    neck = contact * np.linalg.norm(colours, axis=1)[edges].min(axis=1)
    sums = voxels[:, 0], light, light * centres[:, :1], voxels * centres, voxels * squares
    return Graph(*sums, 6 * voxels[:, 0], 0.6 * colours, 1.6 * colours, edges, contact, neck), truth


def clustering():
    geometry = Geometry((1, 1, 1), (1, 1, 1), (0, 0, 0), tuple("abcd"), (1, 1, 1))
    for count in (10**5, 10**6):
        graph, truth = chains(count, neurons := count // 1000)
        with tempfile.TemporaryDirectory() as folder, connect(2) as runner:
            store = Store(Folder.at(folder), geometry)
            store.tables.write_table("graph", graph.table())
            store.tables.write_table("calibration", {"packed": np.array(False)})
            started = time.perf_counter()
            cluster.run(runner, store, Settings())
            seconds = time.perf_counter() - started
            workers = runner.client.run(peak_bytes).values()
            labels = store.tables.read_table("clusters")["neuron"]
        print(
            f"{count:,} supervoxels: {seconds:.0f} s, {labels.max()} of "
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
