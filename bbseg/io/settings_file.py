"""TOML settings files, and messages for settings that are wrong."""

import difflib
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from bbseg.errors import BbsegError
from bbseg.io.text import read_text

Model = TypeVar("Model", bound=BaseModel)


def read_toml(path: str | Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path).replace("\u00a0", " "))  # as pasted from a web page
    except tomllib.TOMLDecodeError as error:
        raise BbsegError(
            f"{path} is not valid TOML: {error}. Write one `name = value` a line, with text in "
            'straight quotes ("auto"), lists in brackets ([1, 0.5]) and lower-case true or false.'
        ) from error


def validated(model_class: type[Model], values: Mapping[str, Any], source: str) -> Model:
    """Build settings from `values`; `source` tells the user where the faulty ones came from."""
    try:
        return model_class.model_validate(dict(values))
    except ValidationError as error:
        known = list(_setting_names(model_class))
        # A value that fits no member of a union is reported once for each; the first will do.
        problems: dict[str, str] = {}
        for found in error.errors():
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
        return f"Unknown setting '{name}'. {_suggest(name, known)}"
    if problem["type"] == "missing":
        short = isinstance(problem["loc"][-1], int)
        return f"'{name}' has too few values." if short else f"'{name}' is required."
    if problem["type"] == "model_type":
        return f"'{name}' is a section: put its settings below a line [{name}]."
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    if not name:
        return f"{reason}."
    return f"'{name}' cannot be {problem['input']!r}: {reason[0].lower()}{reason[1:]}."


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
