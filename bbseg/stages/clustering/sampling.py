"""Learning the facts of the whole stack from a sample of its supervoxels."""

import numpy as np

from bbseg.config import Clustering
from bbseg.execution.runner import Runner
from bbseg.graph.neurons.setting import learn_setting
from bbseg.graph.supervoxels.regions import Part, joined
from bbseg.grid import Block
from bbseg.io.folder import Table
from bbseg.io.store import Store
from bbseg.stages.merge import part_boxes, read_part

SAMPLE_SUPERVOXELS = 60_000
# Whole cubes of this many voxel sides are sampled, so that supervoxels keep their neighbours.
CUBE = 64
# Multiples of these fall evenly between 0 and 1 (the R3 sequence).
STRIDES = (0.8191725134, 0.6710436067, 0.5497004779)


def learn(runner: Runner, store: Store, how: Clustering) -> bool:
    """Write the cluster stage's table "setting", unless there are no supervoxels."""
    work, count = store.work("cluster"), store.tables.read_table("parts")["count"].sum()
    if count and not work.exists("setting.npz"):
        share = SAMPLE_SUPERVOXELS / count
        runner.map_blocks("sample", _sample, part_boxes(store), work / "samples", store, share)
        runner.call(_learn, store, how)
    return bool(count)


def _sample(box: Block, store: Store, share: float) -> Table:
    part = read_part(store, box.index)
    keys = part.graph.centres // CUBE @ STRIDES % 1
    sample = part.among(np.flatnonzero(keys <= max(share, keys.min())))
    return sample.table() | {"all_voxels": part.graph.voxels.sum()}


def _learn(store: Store, how: Clustering) -> None:
    work = store.work("cluster")
    samples = [(work / "samples").read_table(part) for part in range(len(store.parts))]
    graph, voxels = joined([*map(Part.of, samples)]).graph, sum(s["all_voxels"] for s in samples)
    packed = bool(store.tables.read_table("calibration")["packed"])
    work.write_table("setting", learn_setting(graph, float(voxels), packed, how).table())
