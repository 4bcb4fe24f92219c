"""Making room for a simulation without harming anything else, and its copy as a TIFF."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from dask.utils import format_bytes

from bbseg.errors import BbsegError
from bbseg.files import disk
from bbseg.files.folder import Folder
from bbseg.simulation import stored
from bbseg.simulation.settings import Simulation
from bbseg.store.layout import IMAGE, Store
from bbseg.store.lock import is_vacant

SOFTWARE = "bbseg simulate"
SLAB_BYTES = 2**28


def check_output(out: str | Path, settings: Simulation, overwrite: bool) -> None:
    """Raise unless `out` is free, or is a simulation that may be replaced."""
    root, tiff = stored.root_of(out), stored.is_tiff(out)
    if tiff and not root.local:
        raise BbsegError(f"A TIFF cannot be written to a URL. End {out} in .ome.zarr instead.")
    if not tiff and not root.url.lower().endswith(".zarr"):
        raise BbsegError(f"The output must end in .ome.zarr or .tif, and {out} does not.")
    taken = {}
    if tiff and Folder.at(out).exists():
        taken[str(out)] = _is_own_tiff(_tiff_path(out))
    if root.reachable() and not is_vacant(root):
        taken[root.url] = stored.read_record(root) is not None
    for name, own in taken.items():
        if not own:
            raise BbsegError(
                f"{name} exists and was not made by `bbseg simulate`, which never replaces "
                "anything else. Choose another name."
            )
    if taken and not overwrite:
        raise BbsegError(f"{next(iter(taken))} exists. Add --overwrite to replace it.")
    if root.local and not taken:
        _check_room(Path(root.url), settings, tiff)


def clear(out: str | Path) -> None:
    """Remove what an earlier simulation wrote, and nothing that has been put beside it since."""
    root = stored.root_of(out)
    if stored.is_tiff(out):
        _tiff_path(out).unlink(missing_ok=True)
    levels = [name for name in root.names() if name.isdecimal()]
    labels = [f"labels/{name}" for name in stored.LABELS]
    for name in (*levels, *labels, stored.VOXELS, stored.TREES, "bbseg/work"):
        root.remove(name)


def write_tiff(store: Store, out: str | Path) -> None:
    """Copy the image to an ImageJ hyperstack, a few planes at a time."""
    geometry, path = store.geometry, _tiff_path(out)
    depth, *plane = geometry.shape
    slice_bytes = 2 * geometry.channels * math.prod(plane)
    image, step = store.root.array(IMAGE), max(SLAB_BYTES // slice_bytes, 1)

    def planes() -> Iterator[np.ndarray]:
        for z in range(0, depth, step):
            for channels in np.asarray(image[:, z : z + step]).swapaxes(0, 1):
                yield from channels

    z_um, y_um, x_um = geometry.voxel_size_um
    draft = Path(store.work("tiff").url)
    tifffile.imwrite(
        draft,
        planes(),
        shape=(depth, geometry.channels, *plane),
        dtype=np.uint16,
        imagej=True,
        truncate=depth * slice_bytes > 2**31,  # ImageJ's way past 4 GB: one header for all planes
        software=SOFTWARE,
        resolution=(1 / x_um, 1 / y_um),
        metadata={"axes": "ZCYX", "spacing": z_um, "unit": "um", "mode": "composite"},
    )
    shutil.move(draft, path)


def _tiff_path(out: str | Path) -> Path:
    return Path(Folder.at(out).url)


def _is_own_tiff(path: Path) -> bool:
    try:
        with tifffile.TiffFile(path) as tiff:
            return tiff.pages.first.software == SOFTWARE
    except Exception:  # whatever cannot be read is not ours
        return False


def _check_room(path: Path, settings: Simulation, tiff: bool) -> None:
    nearest = next(folder for folder in path.parents if disk.status(folder))
    if not disk.is_folder(nearest):
        raise BbsegError(f"{nearest} is a file, so nothing can be written below it.")
    # Noise hardly compresses below a byte a value.
    least = math.prod(settings.shape) * settings.channels * (3 if tiff else 1)
    free = shutil.disk_usage(nearest).free
    if least > free:
        raise BbsegError(
            f"This stack needs {format_bytes(least)} or more, and {nearest} has "
            f"{format_bytes(free)} free. Choose a smaller --shape or another disk."
        )
