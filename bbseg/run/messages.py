"""What a run tells the user: the input it found, its plan, and how it ended."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from dask.utils import format_bytes

from bbseg.light.scale import stage as scale
from bbseg.output.report.advice import advice_on_image
from bbseg.read.stack import Stack
from bbseg.run import needs, versions
from bbseg.run.plan import Plan
from bbseg.store.edit_log import Log
from bbseg.store.layout import REPORT, Store
from bbseg.store.summary import counted
from bbseg.workers.local import worker_count
from bbseg.workers.progress import duration
from bbseg.workers.runner import Runner


def _by(sides: Iterable[float]) -> str:
    return "×".join(f"{side:.4g}" if isinstance(side, float) else str(side) for side in sides)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def found(stack: Stack) -> str:
    return (
        f"Input: {stack.name}, axes {stack.axes}, {stack.dtype.name}: "
        f"{_count(stack.shape[0], 'channel')} of {_by(stack.shape[1:])} voxels (z, y, x), "
        f"each {_by(stack.voxel_size_um)} µm"
    )


def dry_run(
    stack: Stack,
    store: Store,
    plan: Plan,
    workers: int | None,
    scheduler: str | None,
    slurm: Path | None,
) -> str:
    geometry, free = store.geometry, needs.free_bytes(store.root)
    task_bytes, script = needs.block_bytes(geometry), ""
    if slurm is not None:
        from bbseg.workers.slurm_script import job_script, read_slurm_settings

        jobs = read_slurm_settings(slurm)
        script = f"\n\nJob script:\n{job_script(jobs)}"
        where = (
            f"{f'{jobs.jobs} to ' if jobs.max_jobs else ''}"
            f"{_count(jobs.max_jobs or jobs.jobs, 'SLURM job')} of {_count(jobs.cores, 'worker')}, "
            f"each worker with {format_bytes(jobs.worker_bytes)}"
        )
    elif scheduler is not None:
        where = f"those of {scheduler}"
    else:
        where = f"{worker_count(workers, task_bytes)} on this machine"
    likely, most = map(format_bytes, needs.disk_bytes(stack, store))
    lines = [
        plan.note,
        f"Output:  {store.root.url}",
        f"Stages:  {', '.join(stage.name for stage in plan.left) or 'none'}",
        f"Blocks:  {len(geometry.grid):,} of {_by(geometry.block)} voxels",
        f"Memory:  about {format_bytes(task_bytes)} for each worker",
        f"Disk:    about {likely}, and perhaps up to {most}"
        + (f", with {format_bytes(free)} free" if free is not None else ""),
        f"Workers: {where}",
    ]
    return "\n".join(filter(None, lines)) + script


def summary(store: Store) -> str:
    record, kinds = store.record(), store.supervoxels().summary()["kind"]
    times = {**record["timings"], "total": sum(record["timings"].values())}
    work, source = (store.root / "bbseg/work").size(), record["input"]
    voxel_bytes = math.prod(source["shape"]) * np.dtype(source["dtype"]).itemsize
    size = f"{format_bytes(store.root.size())}, for {format_bytes(voxel_bytes)} of input voxels"
    if store.work("denoise").exists():
        size += f"; --drop-intermediates would free {format_bytes(work)}"
    nothing = "No neurons were found. `bbseg info INPUT --check` shows whether there is signal."
    warnings = record["warnings"] + Log.read(store.root).warnings()
    lines = [
        f"Found {counted(kinds)}." if len(kinds) else nothing,
        f"Scale:  {scale.described(store)}",
        *(f"  {name:<12}{duration(seconds):>12}" for name, seconds in times.items()),
        *(f"Warning: {text}" for text in warnings),
        *(f"Advice: {text}" for text in advice_on_image(Runner(), store)),
        *(f"Kept:   proofread {text}" for text in versions.described(store.root)),
        f"Size:   {size}",
        f"Result: {store.root.url}",
        f"Report: {store.root.url}/{REPORT}",
    ]
    return "\n".join(lines)
