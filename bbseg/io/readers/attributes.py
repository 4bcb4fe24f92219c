"""Axes and voxel sizes in the attributes that common tools put on Zarr and HDF5 arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from bbseg.io.readers.image import Sizes
from bbseg.io.units import length_um

_LETTERS = {"ch": "C", "channel": "C", "channels": "C", "time": "T"} | {
    a: a.upper() for a in "tczyx"
}


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def axis_letters(names: Any) -> str:
    names = text(names) if isinstance(names, bytes) else names
    return "".join(_LETTERS.get(text(name).lower().rstrip("^"), "Q") for name in names)


def axes(attributes: Mapping[str, Any], dimensions: int) -> str:
    keys = ("axes", "axis_names", "_ARRAY_DIMENSIONS", "DIMENSION_LABELS")
    listed = [attributes[key] for key in keys if np.iterable(attributes.get(key))]
    if "axistags" in attributes:  # ilastik
        listed.append([axis["key"] for axis in json.loads(text(attributes["axistags"]))["axes"]])
    fitting = (axis_letters(names) for names in listed if len(names) == dimensions)
    return next(fitting, "Q" * dimensions)


def voxel_size_um(attributes: Mapping[str, Any]) -> Sizes:
    """The last three values of a size attribute, if its unit is known."""
    for key in ("element_size_um", "voxel_size_um", "voxel_size", "resolution"):
        values = np.ravel(attributes.get(key, ()))[-3:]
        unit = "um" if key.endswith("_um") else attributes.get("units", attributes.get("unit"))
        if len(values) == 3 and unit is not None:
            units = np.resize(np.ravel(unit)[-3:], 3)
            return tuple(length_um(v, text(u)) for v, u in zip(values, units, strict=True))
    return None, None, None
