"""The `segment` and `restore` commands for Python programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from bbseg.errors import BbsegError
from bbseg.result import Result, open_result
from bbseg.run import versions
from bbseg.run.run import Run
from bbseg.run.settings import resolve_settings


def segment(
    image_or_path: Any,
    out: str | Path,
    *,
    neurons: int | None = None,
    preset: Literal["auto", "paper"] | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    denoiser: Literal["bilateral", "builtin", "bm4d", "none"] | None = None,
    axes: str | None = None,
    voxel_size: Sequence[float] | None = None,
    channels: Sequence[int | str] | None = None,
    time: int | None = None,
    scene: int | str | None = None,
    roi: Sequence[slice | tuple[int | None, int | None]] | None = None,
    align: bool | None = None,
    shifts: str | Path | ArrayLike | None = None,
    unmix: str | Path | ArrayLike | None = None,
    block: Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    slurm: str | Path | None = None,
    keep_intermediates: bool | None = None,
    copy_input: bool | None = None,
    overwrite: bool = False,
) -> Result:
    """Segment a stack into an OME-Zarr result, or resume or update the one that is there.

    An argument left as None takes its value from `config`, then from the preset.

    Parameters
    ----------
    image_or_path : array, str or Path
        A NumPy, Dask or Zarr array, (c, z, y, x) unless `axes` says otherwise; or a file,
        folder, glob pattern or URL.
    out : str or Path
        Path or URL of the result.
    neurons : int, optional
        How many neurons there are. By default this is estimated.
    preset : {"auto", "paper"}, optional
        Thresholds derived from the data, or the paper's constants.
    config : str, Path or dict, optional
        A TOML settings file, or the same as nested dicts.
    denoiser : {"bilateral", "builtin", "bm4d", "none"}, optional
        "builtin" is bbseg's own BM4D, and "bm4d" the third-party package.
    axes : str, optional
        Order of the input's axes, such as "ZCYX".
    voxel_size : (z, y, x), optional
        In µm, in place of the file's.
    channels : sequence of int or str, optional
        Channels to use, by number from 0 or by name.
    time, scene : optional
        Which time point and scene, in a file with several.
    roi : three slices or (start, stop) pairs, optional
        The (z, y, x) part to read, in voxels.
    align : bool, optional
        Whether to estimate and undo shifts between channels.
    shifts : array, str or Path, optional
        Known shifts in voxels, a row for each channel, or a text file of them.
    unmix : array, str or Path, optional
        The mixing matrix to undo, or a text file of it.
    block : (z, y, x), optional
        Voxels in a block, which sets the memory of a task.
    workers, scheduler, slurm : optional
        At most one of: a number of threads in this process, the address of a Dask scheduler,
        or a SLURM settings file. By default the current Dask client, or else a thread a core.
    keep_intermediates : bool, optional
        False frees disk at the end, but a later change of settings must then denoise again.
    copy_input : bool, optional
        False reads a Zarr input where it lies, and stores no copy of it in the result.
    overwrite : bool
        Start afresh on a bbseg result, without its edits. Nothing else is ever overwritten.

    Returns
    -------
    Result

    Raises
    ------
    BbsegError
        For a problem with the input, the settings, the disk or the cluster.
    """
    selection = {
        "axes": axes,
        "voxel_size_um": voxel_size,
        "channels": channels,
        "time": time,
        "scene": scene,
        "roi": [_span(side) for side in roi] if isinstance(roi, Sequence) else roi,
    }
    settings = resolve_settings(
        config,
        selection,
        denoiser=denoiser,
        align=align,
        shifts=shifts,
        unmix=unmix,
        neurons=neurons,
        preset=preset,
        block=block,
        keep_intermediates=keep_intermediates,
        copy_input=copy_input,
    )
    run = Run.prepare(image_or_path, out, settings, overwrite)
    run.execute(workers, scheduler, slurm, embedded=True)
    return open_result(out)


def restore(location: str | Path, version: int | None = None) -> Result:
    """Bring back proofread labels that a rerun has replaced, with their edits.

    Parameters
    ----------
    location : str or Path
        Path or URL of the result. If its present labels are proofread, they are kept in turn.
    version : int, optional
        Which, if it keeps several. The error lists them.
    """
    versions.restore(location, version)
    return open_result(location)


def _span(side: Any) -> Any:
    if not isinstance(side, slice):
        return side
    if side.step not in (None, 1):
        raise BbsegError(f"roi takes slices without a step, not {side}.")
    return side.start, side.stop
