"""From a preset, a settings file and flags to `Settings`. Later ones win."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bbseg import config
from bbseg.errors import BbsegError
from bbseg.read.text.rows import read_numbers
from bbseg.read.text.settings_file import read_toml, validated
from bbseg.read.text.shifts import read_shifts


def resolve_settings(
    file: Any,
    selection: Mapping[str, Any],
    *,
    denoiser: str | None,
    align: bool | None,
    shifts: Any,
    unmix: Any,
    **top_level: Any,
) -> config.Settings:
    """`file` is a path or a mapping, `selection` has `config.Input`'s values; None is not given."""
    correction = {
        "align": align,
        "shifts_voxels": _table(shifts, read_shifts),
        "mixing": _table(unmix, read_numbers),
    }
    flags = {
        **top_level,
        "input": selection,
        "correction": correction,
        "denoising": {"method": denoiser},
    }
    values: dict[str, Any] = {}
    if file is not None:
        if not isinstance(file, Mapping | str | os.PathLike):
            raise BbsegError(f"config must be a dict or the path of a TOML file, not {file!r}.")
        given = dict(file) if isinstance(file, Mapping) else read_toml(os.fspath(file))
        values = _overlaid({}, given)
        # On its own first, so that a mistake is laid at the right door.
        validated(config.Settings, values, "config" if isinstance(file, Mapping) else str(file))
    values = _overlaid(values, flags)
    validated(config.Settings, values, "Options")
    return validated(config.Settings, config.with_preset(values), "Options")


def _table(given: Any, read: Callable[[str], np.ndarray]) -> Any:
    return read(os.fspath(given)) if isinstance(given, str | os.PathLike) else given


def _overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in changes.items():
        if isinstance(value, Mapping):
            merged[name] = _overlaid(merged.get(name, {}), value)
        elif value is not None:
            merged[name] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return merged
