"""`bbseg segment`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from bbseg.cli.input_options import InputFlags
from bbseg.cli.options import Scheduler, Slurm, Switch, Workers, numbers
from bbseg.errors import BbsegError
from bbseg.workers.launch import warm_up

_CORRECTION = Parameter(group="Corrections")


def segment(
    input: str,
    /,
    *more: str,
    output: Annotated[str, Parameter(alias="-o")],
    neurons: int | None = None,
    preset: Literal["auto", "paper"] | None = None,
    config: Path | None = None,
    denoiser: Literal["bilateral", "builtin", "bm4d", "none"] | None = None,
    flags: InputFlags | None = None,
    align: Annotated[bool | None, _CORRECTION] = None,
    shifts: Annotated[Path | None, _CORRECTION] = None,
    unmix: Annotated[Path | None, _CORRECTION] = None,
    block: str | None = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    slurm: Slurm = None,
    drop_intermediates: Switch = False,
    no_copy: Switch = False,
    overwrite: Switch = False,
    dry_run: Switch = False,
) -> None:
    """Segment a stack into neurons, or several.

    The same command resumes an interrupted run. After a change of settings, it runs only the
    stages that depend on them.

    Parameters
    ----------
    input
        A file, folder, quoted glob pattern or URL.
    more
        Further stacks. Each gets a result of its own.
    output
        Path or URL of the result, such as out.ome.zarr; for several stacks or scenes, a folder.
    neurons
        How many neurons there are. Default: estimated.
    preset
        Thresholds derived from the data (the default), or the paper's constants.
    config
        TOML settings file. It overrides the preset, and flags override it.
    denoiser
        Default: bilateral. builtin is bbseg's own BM4D, and bm4d the third-party package.
    align
        Register the channels and the slices. Default: on.
    shifts
        Text file of known shifts in voxels, a row for each channel.
    unmix
        Text file of the mixing matrix to undo.
    block
        Voxels in a block as Z,Y,X, which sets the memory of a task.
    drop_intermediates
        Free disk at the end. A later change of settings must then denoise again.
    no_copy
        Read an OME-Zarr input where it lies, and store no copy of it.
    overwrite
        Start afresh on a bbseg result, without its edits. Nothing else is ever overwritten.
    dry_run
        Print the stages, blocks, memory, disk and job script, and write nothing.
    """
    selection = (flags or InputFlags()).values()
    block_shape = None if block is None else numbers(block, "--block", 3, int)
    if not (scheduler or slurm or dry_run):
        warm_up("bbseg.run.run")

    from bbseg.output.report.overview import PAGE
    from bbseg.run import messages
    from bbseg.run.run import Run
    from bbseg.run.settings import resolve_settings
    from bbseg.run.study import Study, members_of
    from bbseg.store.layout import open_store
    from bbseg.workers.cluster import check_choice

    check_choice(workers, scheduler, slurm)
    settings = resolve_settings(
        config,
        selection,
        denoiser=denoiser,
        align=align,
        shifts=shifts,
        unmix=unmix,
        neurons=neurons,
        preset=preset,
        block=block_shape,
        keep_intermediates=False if drop_intermediates else None,
        copy_input=False if no_copy else None,
    )
    if members := members_of([input, *more], output, settings.input.scene):
        study = Study(members, output, settings, overwrite)
        runs, failures = list(study.runs.values()), study.failures
        if not dry_run:
            study.execute(workers, scheduler, slurm)
            print(f"Overview: {study.folder.url}/{PAGE}")
    else:
        runs, failures = [Run.prepare(input, output, settings, overwrite)], {}
        if not dry_run:
            runs[0].execute(workers, scheduler, slurm)
            print(messages.summary(open_store(output)))
    for run in runs if dry_run else ():
        print(messages.dry_run(run.stack, run.store, run.plan(), workers, scheduler, slurm))
    if failures:
        raise BbsegError(
            f"{len(failures)} of {len(members)} stacks failed: {', '.join(failures)}. "
            "The same command tries them again, and leaves the others as they are."
        )
