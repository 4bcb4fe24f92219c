"""XML as microscopes write it, which is not always in the encoding that it declares."""

from xml.etree import ElementTree

from bbseg.errors import BbsegError
from bbseg.read.images import files
from bbseg.read.text.decoding import decode

MOST_BYTES = 2**28


def read_xml(path: str) -> ElementTree.Element:
    if files.size(path) > MOST_BYTES:
        raise BbsegError(
            f"{path} is over the limit of {MOST_BYTES >> 20} MiB. Export one stack on its own."
        )
    return ElementTree.fromstring(decode(files.whole(path) or b"").strip())
