"""Axes and voxel sizes in the attributes that common tools put on Zarr, N5 and HDF5 arrays."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bbseg.read.images.image import NO_ORIGIN, Sizes
from bbseg.read.text.decoding import NARROW, decode
from bbseg.read.units import length_um

_NAMES = {
    "C": ("c", "ch", "channel", "color", "colour"),
    "T": ("t", "time", "timepoint"),
    "Z": ("z", "depth", "slice", "plane"),
    "Y": ("y",),
    "X": ("x",),
    "P": ("position", "tile", "scene"),
    "E": ("wavelength", "lambda", "λ", "spectrum", "spectral", "emission", "excitation", "band"),
    "O": ("angle", "rotation", "view", "illumination", "phase", "detector", "lifetime", "round"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}


def text(value: Any) -> str:
    return decode(value.rstrip(b"\0"), NARROW) if isinstance(value, bytes) else str(value)


def axis_letter(name: Any) -> str:
    """By its first word, so that "Wavelengths (nm)" and "c^" count."""
    word = re.match(r"[^\W\d_]*", text(name).lower())
    return _LETTERS.get(word[0].removesuffix("s") if word else "", "Q")


def _named_axes(names: Iterable[Any]) -> tuple[str, str]:
    """A letter for each name, and what the axis O counts if there is one."""
    names = list(map(text, text(names) if isinstance(names, bytes) else names))
    letters = "".join(map(axis_letter, names))
    others = (name for name, letter in zip(names, letters, strict=True) if letter == "O")
    return letters, " and ".join(others)


def axes(attributes: Mapping[str, Any], dimensions: int) -> tuple[str, str]:
    keys = ("axes", "axis_names", "_ARRAY_DIMENSIONS", "DIMENSION_LABELS")
    listed = [attributes[key] for key in keys if np.iterable(attributes.get(key))]
    if "axistags" in attributes:  # ilastik
        listed.append([axis["key"] for axis in json.loads(text(attributes["axistags"]))["axes"]])
    fitting = (_named_axes(names) for names in listed if len(names) == dimensions)
    return next(fitting, ("Q" * dimensions, ""))


def voxel_size_um(attributes: Mapping[str, Any]) -> Sizes:
    """The last three values of a size attribute, if its unit is known."""
    for key in ("element_size_um", "voxel_size_um", "voxel_size", "resolution"):
        values = np.ravel(attributes.get(key, ()))[-3:]
        unit = "um" if key.endswith("_um") else attributes.get("units", attributes.get("unit"))
        if len(values) == 3 and unit is not None:
            units = np.resize(np.ravel(unit)[-3:], 3)
            return tuple(length_um(v, text(u)) for v, u in zip(values, units, strict=True))
    return None, None, None


def origin_voxels(attributes: Mapping[str, Any]) -> Sizes:
    """The last three values of an offset, which has the unit of the voxel size beside it."""
    transform = attributes.get("transform")
    given = {**attributes, **(transform if isinstance(transform, Mapping) else {})}
    offset, size = (
        next((np.ravel(given[key])[-3:] for key in keys if key in given), np.empty(0))
        for keys in (("translate", "translation", "offset"), ("scale", "voxel_size", "resolution"))
    )
    if all(len(each) == 3 and each.dtype.kind in "iuf" for each in (offset, size)) and size.all():
        return tuple((offset / np.abs(size)).tolist())
    return NO_ORIGIN
