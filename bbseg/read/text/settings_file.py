"""TOML settings files, and messages for settings that are wrong."""

import difflib
import re
import reprlib
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from bbseg.errors import BbsegError
from bbseg.read.text.decoding import read_text

Model = TypeVar("Model", bound=BaseModel)
MOST_LEVELS = 16
_MOST_DOTS = 200
_MOST_PROBLEMS = 10
_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)


def read_toml(path: str | Path) -> dict[str, Any]:
    text = read_text(path).replace("\u00a0", " ")  # as pasted from a web page
    too_deep = BbsegError(
        f"{path} nests lists or sections over {MOST_LEVELS} deep. Check that it is the right file."
    )
    # A key such as a.b.c… costs the parser the square of its length.
    if any(part.count(".") > _MOST_DOTS for part in re.split(r"[=,\n]", _COMMENT.sub("", text))):
        raise too_deep
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:  # also for a number of thousands of digits
        raise BbsegError(
            f"{path} is not valid TOML: {error}. Write one `name = value` a line, with text in "
            'straight quotes ("auto"), lists in brackets ([1, 0.5]) and lower-case true or false.'
        ) from error
    if _nests(values, MOST_LEVELS):
        raise too_deep
    return values


def _nests(value: Any, levels: int) -> bool:
    """Whether `value` has more than `levels` of lists and sections."""
    if not isinstance(value, dict | list):
        return False
    parts = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_nests(part, levels - 1) for part in parts)


def validated(model_class: type[Model], values: Mapping[str, Any], source: str) -> Model:
    """Build settings from `values`; `source` tells the user where the faulty ones came from."""
    try:
        return model_class.model_validate(dict(values))
    except ValidationError as error:
        known = list(_setting_names(model_class))
        # A value that fits no member of a union is reported once for each; the first will do.
        problems: dict[str, str] = {}
        for found in error.errors()[:_MOST_PROBLEMS]:
            name = ".".join(part for part in found["loc"] if isinstance(part, str))
            if found["type"] != "extra_forbidden":
                name = max(
                    (k for k in known if f"{name}.".startswith(f"{k}.")), key=len, default=""
                )
            problems.setdefault(name, _explain(name, found, known))
        raise BbsegError(f"{source}: {' '.join(problems.values())}") from error


def _setting_names(model_class: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model_class.model_fields.items():
        yield prefix + (field.alias or name)
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if typing.get_origin(kind) is None and hasattr(kind, "model_fields"):
                yield from _setting_names(typing.cast(type[BaseModel], kind), f"{prefix}{name}.")


def _explain(name: str, problem: Mapping[str, Any], known: list[str]) -> str:
    if problem["type"] == "extra_forbidden":
        return f"Unknown setting '{name[:80]}'. {_suggest(name[:80], known)}"
    if problem["type"] == "missing":
        short = isinstance(problem["loc"][-1], int)
        return f"'{name}' has too few values." if short else f"'{name}' is required."
    if problem["type"] == "model_type":
        return f"'{name}' is a section: put its settings below a line [{name}]."
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    if not name:
        return f"{reason}."
    return f"'{name}' cannot be {reprlib.repr(problem['input'])}: {reason[0].lower()}{reason[1:]}."


def _suggest(name: str, known: list[str]) -> str:
    section, _, word = name.rpartition(".")

    def likeness(candidate: str) -> tuple[float, bool]:
        home, _, other = candidate.rpartition(".")
        return difflib.SequenceMatcher(None, word.lower(), other).ratio(), home == section

    nearest = max(known, key=likeness)
    home, _, other = nearest.rpartition(".")
    place = f"in the section [{home}]" if home else "at the top, before any section"
    if other == word:
        return f"It belongs {place}."
    if likeness(nearest)[0] >= 0.6:
        return f"Did you mean '{other}'{'' if home == section else ' ' + place}?"
    neighbours = [k.rpartition(".")[2] for k in known if k.rpartition(".")[0] == section]
    return f"The nearest is '{nearest}'; known here are {', '.join(neighbours)}."
