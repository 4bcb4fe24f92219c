"""NumPy, Dask and Zarr arrays that are passed to the Python interface."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from bbseg.errors import BbsegError
from bbseg.grid import Region
from bbseg.read.images import files, zarr_store
from bbseg.read.images.image import Image

_AXES = {2: "YX", 3: "ZYX", 4: "CZYX", 5: "TCZYX"}
_MOST_BYTES_HASHED = 2**31


@dataclass(frozen=True)
class ArrayPixels:
    array: Any

    def __call__(self, region: Region) -> np.ndarray:
        return np.asarray(self.array[region])


def array_image(array: Any) -> Image:
    if not all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__")):
        raise BbsegError(
            f"The input must be a path or a NumPy, Dask or Zarr array, not {type(array).__name__}."
        )
    if np.isnan(array.shape).any():
        raise BbsegError("The array's shape is unknown. Call its compute_chunk_sizes() first.")
    axes = _AXES.get(len(array.shape), "Q" * len(array.shape))
    if isinstance(array, zarr.Array):
        path = _zarr_path(array)
        image = zarr_store.array_image(array, path or "")
        # A Zarr array pickles as its address, with the store's options, unless it is in memory.
        pixels = ArrayPixels(array if path else _as_dask(array))
        axes = axes if set(image.axes) == {"Q"} else image.axes
        return replace(image, axes=axes, pixels=pixels, paths=(path,) if path else ())
    if not isinstance(array, np.ndarray):
        array = _as_dask(array)
    chunk = getattr(array, "chunksize", (1,) * array.ndim)
    mapped = getattr(array, "filename", None)
    paths = (files.absolute(mapped),) if mapped else ()
    return Image(axes, array.shape, array.dtype, chunk, ArrayPixels(array), paths)


def _zarr_path(array: zarr.Array) -> str | None:
    store = array.store
    if isinstance(store, LocalStore):
        return files.absolute(store.root / array.path)
    if isinstance(store, FsspecStore):
        return files.absolute(store.fs.unstrip_protocol(f"{store.path}/{array.path}"))
    return None


def _as_dask(array: Any) -> Any:
    import dask.array

    if isinstance(array, dask.array.Array):
        return array
    return (
        dask.array.from_zarr(array) if isinstance(array, zarr.Array) else dask.array.asarray(array)
    )


def held_array(image: Image) -> Any:
    """The NumPy or Dask array that holds the image, or None if it is read from storage."""
    array = image.pixels.array if isinstance(image.pixels, ArrayPixels) else None
    return None if isinstance(array, zarr.Array) else array


def fingerprint(array: Any) -> dict[str, Any]:
    digest = hashlib.sha256(repr((array.shape, array.dtype)).encode())
    if isinstance(array, np.ndarray):
        planes = list(np.ndindex(array.shape[:-2]))
        most = max(len(planes) * _MOST_BYTES_HASHED // array.nbytes, 2)
        for index in files.spread(planes, most):
            digest.update(np.ascontiguousarray(array[index]).data)
    else:
        # A Dask array's name tells how it is computed, but not what the files it reads now hold.
        middle = array.blocks[tuple(n // 2 for n in array.numblocks)]
        digest.update(array.name.encode())
        digest.update(np.ascontiguousarray(middle).data)
    return {"digest": digest.hexdigest()}
