"""How the cost grows with the stack, the supervoxels and the workers.

python benchmarks/scale.py [stacks] [graph] [--result RESULT] [--supervoxels N ...]

The graph is made by repeating the tissue of RESULT, or else of a simulated stack.
"""

import argparse
import itertools
import math
import resource
import tempfile
import time

import numpy as np
import psutil
from measuring import SCRATCH, segment, stack_of
from tiling import basin_neurons, tiled

from bbseg.config import Settings
from bbseg.grid import Grid
from bbseg.light.scale import stage as scale
from bbseg.neurons import stage as cluster
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import open_store
from bbseg.supervoxels.merging import stage as merge
from bbseg.workers.cluster import connect

BLOCK = ("--block", "64,128,128")
SURE = 0.7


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
        count = open_store(out).tables.read_table("parts")["count"].sum()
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


def tissue():
    stained = Microscope(photons=500, autofluorescence=0.006, puncta=100, beads=0.5, hue_drift=0.12)
    scene = {"shape": (96, 400, 400), "layout": "tracts", "neurons": 30, "somata": True}
    settings = Simulation(**scene, colours="on-off", dimmest=0.1, microscope=stained)
    segment(stack_of(settings), out := SCRATCH / "tissue.ome.zarr")
    return out


def graph(result, wanted):
    """From stitched blocks to neurons, on two workers."""
    tile, each = scale.working(result), result.tables.read_table("parts")["count"].sum()
    side = max(math.floor((wanted / each) ** (1 / 3)), 1)
    repeats = (math.ceil(wanted / each / side**2), side, side)
    with tempfile.TemporaryDirectory() as folder, connect(2) as runner:
        store, started = tiled(runner, result, repeats, folder), time.perf_counter()
        for stage in (merge, cluster):
            stage.run(runner, store, Settings())
        seconds, worker = time.perf_counter() - started, max(runner.client.run(peak_bytes).values())
        driver, counts = peak_bytes(), store.tables.read_table("parts")["count"]
        boxes = Grid(store.geometry.shape, tuple(np.floor_divide(store.geometry.shape, repeats)))
        alone, summary = basin_neurons(tile, boxes[0]), result.supervoxels().summary()
        sure = summary["neuron"][summary["confidence"] > SURE]
        some = np.unique(np.linspace(0, len(boxes) - 1, 8).astype(int))
        agreement = [dice(alone, basin_neurons(store, boxes[k]), sure) for k in some]
        labels = max(store.parts.read("clusters", k)["neuron"].max() for k in range(len(counts)))
    print(
        f"{counts.sum():,} supervoxels in {len(counts)} parts: {seconds:.0f} s, peak "
        f"{worker / 2**30:.2f} GiB a worker and {driver / 2**30:.2f} the driver; "
        f"{labels / len(boxes):.0f} labels a copy, against {len(summary['neuron'])}; the "
        f"{len(sure)} sure ones have a Dice of {np.mean(agreement):.2f} in the copies",
        flush=True,
    )
    return np.array([counts.sum(), seconds, worker])


def dice(original, copy, neurons):
    """Of each of these neurons of the `original` with its best match among the `copy`'s labels."""
    sizes = np.bincount(copy)
    shared = [np.bincount(copy[original == neuron], minlength=len(sizes)) for neuron in neurons]
    return [(2 * each / (each.sum() + sizes))[1:].max() for each in shared]


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["stacks", "graph"])
    parser.add_argument("--result")
    parser.add_argument("--supervoxels", type=float, nargs="+", default=[1e5, 1e6, 1e7])
    options = parser.parse_args()
    if "stacks" in options.parts:
        stacks()
    if "graph" in options.parts:
        original = open_store(options.result or tissue())
        costs = [graph(original, count) for count in options.supervoxels]
        for small, large in itertools.pairwise(costs):
            print(
                "{:.1f}× the supervoxels: {:.1f}× the time, {:.2f}× the memory".format(
                    *large / small
                )
            )
