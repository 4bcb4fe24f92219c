"""`bbseg export`."""

import math
from pathlib import Path

from bbseg.cli.options import Scheduler, Slurm, Switch, Workers, numbers

# Below this, workers take longer to start than skeletons and meshes take to compute.
CLUSTER_VOXELS = 2**26


def export(
    result: str,
    /,
    *more: str,
    swc: Path | None = None,
    meshes: Path | None = None,
    masks: Path | None = None,
    tiff: Path | None = None,
    masked: Path | None = None,
    csv: Path | None = None,
    neurons: str | None = None,
    checked: Switch = False,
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
        The output of `bbseg segment`: a result, or a folder of them.
    more
        Further results. The table then has a stack column, and each has a folder for its files.
    swc
        Folder for the skeletons, neuron_ID.swc, in µm; with --masked, from that file's corner.
    meshes
        Folder for the closed surfaces, neuron_ID.ply, in µm.
    masks
        Folder for each neuron's label, cropped to it, as neuron_ID.tif.
    tiff
        File for the labels, an ImageJ TIFF.
    masked
        File for the image with all but --neurons blanked out, an ImageJ TIFF for tracing tools.
    csv
        File for the table, with a row for each neuron.
    neurons
        Export only these, such as 3 or 3,7.
    checked
        Export only the neurons that are marked as checked.
    one_tree_per_file
        Write each unconnected piece of a neuron to a file of its own, neuron_ID_PIECE.swc.
    crop
        Cut the TIFFs down to the bounding box of --neurons.
    overwrite
        Replace files that exist.
    """
    from contextlib import nullcontext

    from bbseg.output.export.files import Export
    from bbseg.output.export.study import StudyExport, stacks_at
    from bbseg.proofreading.opening import open_settled
    from bbseg.workers.cluster import connect
    from bbseg.workers.runner import Runner
    from bbseg.workers.tasks import known_causes

    ids = None if neurons is None else numbers(neurons, "--neurons", None, int)
    job = Export(swc, tiff, masked, csv, ids, one_tree_per_file, crop, meshes, masks, checked)
    study = StudyExport(job, stacks_at([result, *more]))
    stores = list(study.stores.values()) or [open_settled(result)]
    if study.stores:
        study.check(overwrite)
    else:
        job.check(stores[0], overwrite)
    voxels = sum(math.prod(store.geometry.shape) for store in stores)
    large = voxels > CLUSTER_VOXELS and any(map(job.needs_workers, stores))
    cluster = large or (workers, scheduler, slurm) != (None, None, None)
    running = connect(workers, scheduler, slurm) if cluster else nullcontext(Runner())
    with known_causes(), running as runner:
        for line in study.write(runner) if study.stores else job.write(runner, stores[0]):
            print(line)
