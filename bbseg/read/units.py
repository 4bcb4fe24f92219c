"""Units of length, as files spell them."""

import re
import unicodedata
from typing import Any

_UNITS_UM = {
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre", "mum"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("in", "inch", "inche"), 25400.0),
}
# The micro sign and Greek mu: plain, escaped, or mangled by a wrong or a lossy code page.
_MICRO = re.compile(
    r"â?[µμ]|î¼|ï¿½|\ufffd+|\?+(?=m)|\\+(u00b5|u03bc|xb5|mu ?)|&(micro|mu|#181|#956|#xb5|#x3bc);"
)


def plain_micro(text: str) -> str:
    """`text` in lower case, with "u" for µ however it was written."""
    return _MICRO.sub("u", unicodedata.normalize("NFC", text).lower())


def length_um(value: Any, unit: Any) -> float | None:
    """A length in µm, or None if the value is missing or the unit is not a length."""
    name = re.sub(r"[\s\0.\"'-]", "", plain_micro(str(unit)))
    factor = _UNITS_UM.get(name if name == "ms" else name.removesuffix("s"))
    try:
        return None if factor is None else float(f"{float(value) * factor:.9g}")
    except (TypeError, ValueError):
        return None
