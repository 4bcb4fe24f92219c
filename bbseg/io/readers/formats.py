"""Which reader opens which file."""

from collections.abc import Callable

from bbseg.errors import BbsegError
from bbseg.io.readers import files, raw, tiff
from bbseg.io.readers.image import Image, damaged, reading

READERS: dict[str, Callable[[str], list[Image]]] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm"), tiff.images),
    ".npy": raw.npy_images,
}
_SIGNATURES = {b"II*\0": ".tif", b"MM\0*": ".tif", b"II+\0": ".tif", b"MM\0+": ".tif"}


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
