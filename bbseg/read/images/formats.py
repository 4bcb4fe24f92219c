"""Which reader opens which file."""

from collections.abc import Callable

from bbseg.errors import BbsegError
from bbseg.read.images import (
    bigdataviewer,
    files,
    h5j,
    hdf5,
    imaris,
    leica,
    nikon,
    nrrd,
    olympus,
    png,
    raw,
    tiff,
    tiff_ome,
    vaa3d,
    zeiss,
)
from bbseg.read.images.failures import CONVERT, damaged, reading
from bbseg.read.images.image import Image

Reader = Callable[[str], list[Image]]


def _hdf5_images(path: str) -> list[Image]:
    """Several formats are HDF5 with a layout of their own, under any of its endings."""
    with hdf5.opened(path) as file:
        for layout in (imaris, h5j, bigdataviewer):
            if layout.is_layout_of(file):
                return layout.hdf5_images(file, path)
    return hdf5.images(path)


HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".ims", ".h5j")
READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm"), tiff.images),
    **dict.fromkeys(HDF5_SUFFIXES, _hdf5_images),
    ".czi": zeiss.images,
    ".lif": leica.images,
    ".nd2": nikon.images,
    ".oib": olympus.images,
    ".nrrd": nrrd.images,
    ".nhdr": nrrd.images,
    ".v3draw": vaa3d.images,
    ".png": png.images,
    ".npy": raw.npy_images,
}
# These only describe other files, so they are no slices of a folder.
_HEADER_READERS: dict[str, Reader] = {
    ".xml": bigdataviewer.images,
    ".ome": tiff_ome.companion_images,
}
# For files with no ending, or an unusual one.
_SIGNATURES: dict[bytes, Reader] = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.images),
    b"\x89HDF": _hdf5_images,
    b"NRRD": nrrd.images,
    vaa3d.SIGNATURE[:4]: vaa3d.images,
}
# Where Bio-Formats is not the way.
_ADVICE = {
    ".v3dpbd": "Open it in Vaa3D, and save it as .v3draw or TIFF.",
    ".klb": "Open it in Fiji with the KLB plugin, and save it as TIFF.",
    ".raw": "Open it in Fiji with File > Import > Raw, and save it as TIFF.",
    ".ozx": "It has no zarr.json at its top, as a zipped OME-Zarr has.",
    **dict.fromkeys((".zip", ".gz", ".bz2", ".tar"), "Unpack it first."),
}


def file_images(path: str) -> list[Image]:
    return reading(path, _file_images, path)


def _file_images(path: str) -> list[Image]:
    with files.open_binary(path) as file:
        signature, suffix = file.read(4), files.suffix(path)
    if not signature:
        raise damaged(path, "it is empty")
    reader = READERS.get(suffix) or _SIGNATURES.get(signature) or _HEADER_READERS.get(suffix)
    if reader is None:
        raise BbsegError(
            f"{path} is not in a format that bbseg reads ({', '.join(READERS)}, Zarr, N5 or "
            f"BigDataViewer's XML). {_ADVICE.get(suffix, CONVERT)}"
        )
    return reader(path)
