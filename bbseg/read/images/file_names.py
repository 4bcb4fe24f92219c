"""The axes that the names of a stack's files spell out."""

import itertools
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.images import files
from bbseg.read.images.image import Image

_MOST_NAMED_CHANNELS = 8
_PART = re.compile(r"[^\W_]+")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
# The word before a number in a file's name tells which axis the number counts.
_WORDS = {
    "Z": ("z", "slice", "plane", "section", "sec"),
    "C": ("c", "ch", "chan", "channel", "w", "wl", "wavelength", "lambda", "cy", "dye", "laser"),
    "T": ("t", "time", "tp", "tl", "timepoint"),
    "P": ("p", "pos", "position", "scene", "series", "tile", "m", "xy", "fov", "mosaic"),
    "O": ("angle", "view", "illumination", "phase", "detector"),
}
# These may also precede the number of a slice, so they count positions only beside slices.
_PLACE_WORDS = (
    "s",
    "f",
    "stage",
    "field",
    "site",
    "well",
    "row",
    "col",
    "column",
    "grid",
    "region",
)
# In lower case, with a space between the words of a name such as mOrange.
_DYE = re.compile(
    r"[bcgiry] ?fp|cherry|tomato|scarlet|kate|venus|citrine|cerulean|turquoise|neon|ruby|dapi|"
    r"hoechst|fitc|tritc|rhodamine|nc82|(?:alexa|atto)\D*\d*|(?<![a-z])(?:af|cy)\d+|\d{3} ?nm|"
    r"(?<![a-z])(?:red|green|blue|cyan|magenta|yellow|orange|ch(?:an|annel)? ?[a-f])(?![a-z])"
)
_VISIBLE_NM = range(350, 851)
_LINES_APART_NM = 15
# Names that do not say what their numbers count, and how they would.
_RESPELLINGS = {
    r"img_(\d{9}_.+_)(\d{3})$": r"img_t\1z\2",  # Micro-Manager 1: time point, channel and slice
    r"\[(\d+) ?x ?(\d+)\]": r"_tile\1_tile\2_",  # an Ultramicroscope's [00 x 01]
    r"(?<![a-z])[xy][_ ]?(\d+)[-_ ]*[xy][_ ]?(\d+)": r"_tile\1_tile\2_",
    r"(?<![a-z])r(?:ow)?_?(\d+)[-_ ]*col(?:umn)?_?(\d+)": r"_tile\1_tile\2_",
    r"(?<![a-z])r(\d+)[-_ ]?c(\d+)(?=.*ch(?:annel)?\d)": r"_tile\1_tile\2_",
    r"(?<=[/\\])(\d{6})_(\d{6})(?=[/\\])": r"tile\1_tile\2",  # TeraStitcher's folders
}
# As in tile_2_3, where 3 is no wavelength, and no slice if something else counts those.
_SECOND_COORDINATE = r"(tile|pos)[-_ ]?(\d+)[-_x](0*\d\d?)(?!\d)"
_BEFORE_SLICES = r"(?=.*(?:z|slice|plane)_?\d)"


@dataclass(frozen=True)
class Field:
    """A part of the files' names that varies, and its value in each name."""

    axis: str
    word: str
    values: tuple[int | str, ...]

    @property
    def levels(self) -> list[int | str]:
        return sorted(set(self.values), key=lambda value: files.natural_order(str(value)))


def varying_fields(paths: list[str], first: Image) -> list[Field]:
    """`first` is the image in one of the files."""
    stems = [path[: -len(files.suffix(path)) or None] for path in paths]
    is_deep = any(axis in "ZQ" and n > 1 for axis, n in zip(first.axes, first.shape, strict=True))
    second = {_SECOND_COORDINATE + ("" if is_deep else _BEFORE_SLICES): r"\1\2_tile\3"}
    spelt = stems
    for pattern, spelling in (_RESPELLINGS | second).items():
        if all(re.search(pattern, stem, re.IGNORECASE) for stem in spelt):
            spelt = [re.sub(pattern, spelling, stem, flags=re.IGNORECASE) for stem in spelt]
    columns = _columns(spelt) or _columns_by_folder(spelt)
    if columns is None:
        return [_unpatterned(stems)]
    fields: list[Field] = []
    has_slices = is_deep or any(
        before[0].lower() in _WORDS["Z"] and len(set(column)) > 1
        for before, column in itertools.pairwise(columns)
    )
    for before, column in itertools.pairwise([("",), *columns]):
        if all(token.isdecimal() for token in column):
            word = before[0].lower()
            is_place = has_slices and word in _PLACE_WORDS
            axis = next((a for a, words in _WORDS.items() if word in words), "QP"[is_place])
            field = Field(axis, before[0] * (axis != "Q"), tuple(map(int, column)))
        else:
            field = _worded(column, before[0])
        if len(field.levels) > 1:
            fields = _with_field(fields, field)
    # A running number, or a time of day, says nothing that the other fields do not.
    named = [field for field in fields if field.axis != "Q"]
    if named and math.prod(len(field.levels) for field in named) == len(paths):
        return named
    return _with_whole_stacks(fields, first) or [_unpatterned(stems)]


def _with_whole_stacks(fields: list[Field], first: Image) -> list[Field]:
    """A bare number may count slices. If something else does, it counts whole stacks."""
    sides = [*zip(first.axes, first.shape, strict=True), *((f.axis, len(f.levels)) for f in fields)]
    has_slices = any(axis == "Z" and n > 1 for axis, n in sides)
    longest = max((n for axis, n in sides if axis == "Q"), default=0)
    return [
        replace(field, axis="C" if _are_wavelengths(field.levels) else "N")
        if field.axis == "Q" and (has_slices or len(field.levels) < longest)
        else field
        for field in fields
    ]


def _are_wavelengths(levels: list[Any]) -> bool:
    return all(n in _VISIBLE_NM for n in levels) and np.diff(levels).min() >= _LINES_APART_NM


def _worded(values: tuple[str, ...], before: str = "") -> Field:
    """Words are channels if they name different dyes or colours, and else may be any stacks."""
    words = {re.sub(r"(?<=[a-z])(?=[A-Z])", " ", value).lower() for value in values}
    dyes = {tuple(_DYE.findall(word)) for word in words}
    is_announced = len(before) > 1 and before.lower() in _WORDS["C"]
    return Field("NC"[len(dyes) > 1 or is_announced or words <= set("rgb")], "", values)


def _columns(stems: list[str]) -> list[tuple[str, ...]] | None:
    """The words and numbers of the names, lined up; None if they do not line up."""
    parts = [_PART.findall(stem) for stem in stems]
    if len(set(map(len, parts))) > 1:
        return None
    columns: list[tuple[str, ...]] = []
    for column in zip(*parts, strict=True):
        tokens = [_TOKEN.findall(part) for part in column]
        if len(set(map(len, tokens))) == 1:
            columns += zip(*tokens, strict=True)
        elif len(set(column)) <= _MOST_NAMED_CHANNELS:  # such as GFP and Cy5
            columns.append(column)
        else:
            return None
    return columns


def _columns_by_folder(stems: list[str]) -> list[tuple[str, ...]] | None:
    """For folders with unlike names, such as DAPI and Alexa 488, which their files may repeat."""
    folders = tuple(files.name(files.parent(stem)) for stem in stems)
    if not 1 < len(set(folders)) <= _MOST_NAMED_CHANNELS:
        return None
    names = [files.name(stem).replace(at, "", 1) for stem, at in zip(stems, folders, strict=True)]
    return None if (columns := _columns(names)) is None else [folders, *columns]


def _unpatterned(stems: list[str]) -> Field:
    names = tuple(map(files.name, stems))
    if len(stems) > _MOST_NAMED_CHANNELS:
        usual = np.median([len(_TOKEN.findall(name)) for name in names])
        odd = next((name for name in names if len(_TOKEN.findall(name)) != usual), names[0])
        raise BbsegError(
            f"The name of {odd} does not follow the pattern of the other {len(stems) - 1} files. "
            "Select the stack's files with a pattern in quotes, such as 'folder/stack_*.tif'."
        )
    return _worded(names)


def _with_field(fields: list[Field], new: Field) -> list[Field]:
    """Fields that vary together, as in w1GFP and w2RFP, are one: the first gives the order."""
    for place, old in enumerate(fields):
        pairs = set(zip(old.values, new.values, strict=True))
        if len(pairs) == len(old.levels) == len(new.levels):
            if old.axis in "QN" and new.axis not in "QN":
                is_worded = any(isinstance(field.values[0], str) for field in (old, new))
                merged = replace(old, axis="C") if is_worded and new.axis == "C" else new
                return [*fields[:place], merged, *fields[place + 1 :]]
            return fields
    return [*fields, new]


def check_numbering(fields: list[Field], paths: list[str], first: Image) -> None:
    """Refuse a gap in the numbers of slices. Channels may be numbered by wavelength."""
    lengths = dict(zip(first.axes, first.shape, strict=True))
    slices = [field for field in fields if field.axis == "Z"]
    if not slices and lengths.get("Z", 1) == lengths.get("Q", 1) == 1:
        slices = [field for field in fields if field.axis == "Q"]
    if not slices:
        return
    field = max(slices, key=lambda field: len(field.levels))
    numbers = [level for level in field.levels if isinstance(level, int)]
    steps = np.diff(numbers)
    if len(steps) < 2 or (field.axis == "Q" and np.median(steps) > 10 and len(steps) < 8):
        return
    for number, step in zip(numbers, steps, strict=False):
        if step > 1.5 * steps.min():
            before = files.name(paths[field.values.index(number)])
            raise BbsegError(
                f"A slice is missing: after {before}, the numbers jump from {number} to "
                f"{number + step}. Restore slice {number + steps.min()}, or select an unbroken "
                "run of files with a pattern in quotes, such as 'folder/s_z0*.tif'."
            )


def in_grid_order(fields: list[Field], paths: list[str]) -> tuple[str, ...]:
    by_place: dict[tuple[int | str, ...], str] = {}
    for place, path in zip(zip(*(f.values for f in fields), strict=True), paths, strict=True):
        if by_place.setdefault(place, path) != path:
            raise BbsegError(
                f"{by_place[place]} and {path} name the same part of the stack. Remove one, or "
                "select files with a pattern in quotes, such as 'folder/*.tif'."
            )
    ordered = []
    for place in itertools.product(*(field.levels for field in fields)):
        if place not in by_place:
            absent = ", ".join(f"{f.word}{value}" for f, value in zip(fields, place, strict=True))
            raise BbsegError(
                f"A file is missing: none of the {len(paths)} from {files.name(paths[0])} to "
                f"{files.name(paths[-1])} has {absent}. Restore it, or select one stack's files "
                "with a pattern in quotes, such as 'folder/stack_*.tif'."
            )
        ordered.append(by_place[place])
    return tuple(ordered)
