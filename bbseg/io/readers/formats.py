"""Which reader opens which file."""

from collections.abc import Callable

from bbseg.errors import BbsegError
from bbseg.io.readers import files, hdf5, leica, nikon, olympus, png, raw, tiff, zeiss
from bbseg.io.readers.image import Image, damaged, reading

READERS: dict[str, Callable[[str], list[Image]]] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm"), tiff.images),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".ims"), hdf5.images),
    ".czi": zeiss.images,
    ".lif": leica.images,
    ".nd2": nikon.images,
    ".oib": olympus.images,
    ".png": png.images,
    ".npy": raw.npy_images,
}
# For files with no ending, or an unusual one.
_SIGNATURES = dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ".tif") | {b"\x89HDF": ".h5"}


def file_images(path: str) -> list[Image]:
    with reading(path):
        with files.open_binary(path) as file:
            signature = file.read(4)
        if not signature:
            raise damaged(path, "it is empty")
        reader = READERS.get(files.suffix(path)) or READERS.get(_SIGNATURES.get(signature, ""))
        if reader is None:
            raise BbsegError(
                f"{path} is not in a format that bbseg reads ({', '.join(READERS)}, or a Zarr "
                "store). Export it as OME-TIFF, for instance with Fiji."
            )
        return reader(path)
