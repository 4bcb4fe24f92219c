"""`bbseg export`."""

import math
from pathlib import Path

from bbseg.cli.options import Scheduler, Slurm, Switch, Workers, numbers

# Below this, workers take longer to start than skeletons and meshes take to compute.
CLUSTER_VOXELS = 2**26


def export(
    result: str,
    /,
    *,
    swc: Path | None = None,
    meshes: Path | None = None,
    tiff: Path | None = None,
    masked: Path | None = None,
    csv: Path | None = None,
    neurons: str | None = None,
    one_tree_per_file: Switch = False,
    crop: Switch = False,
    overwrite: Switch = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    slurm: Slurm = None,
) -> None:
    """Write skeletons, meshes, TIFF stacks or a table of neurons for other tools.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    swc
        Folder for the skeletons, neuron_ID.swc, in µm; with --masked, from that file's corner.
    meshes
        Folder for the closed surfaces, neuron_ID.ply, in µm.
    tiff
        File for the labels, an ImageJ TIFF.
    masked
        File for the image with all but --neurons blanked out, an ImageJ TIFF for tracing tools.
    csv
        File for the table, with a row for each neuron.
    neurons
        Export only these, such as 3 or 3,7.
    one_tree_per_file
        Write each unconnected piece of a neuron to a file of its own, neuron_ID_PIECE.swc.
    crop
        Cut the TIFFs down to the bounding box of --neurons.
    overwrite
        Replace files that exist.
    """
    from contextlib import nullcontext

    from bbseg.output.export.files import Export
    from bbseg.proofreading.opening import open_settled
    from bbseg.workers.cluster import connect
    from bbseg.workers.runner import Runner
    from bbseg.workers.tasks import known_causes

    ids = None if neurons is None else numbers(neurons, "--neurons", None, int)
    job = Export(swc, tiff, masked, csv, ids, one_tree_per_file, crop, meshes)
    store = open_settled(result)
    job.check(store, overwrite)
    large = math.prod(store.geometry.shape) > CLUSTER_VOXELS and job.needs_workers(store)
    cluster = large or (workers, scheduler, slurm) != (None, None, None)
    running = connect(workers, scheduler, slurm) if cluster else nullcontext(Runner())
    with known_causes(), running as runner:
        for line in job.write(runner, store):
            print(line)
