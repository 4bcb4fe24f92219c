"""Micro-Manager's stacks, by their own index: their XML also lists planes that were never taken."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from bbseg.read.images import files, remote, tiff_calibration
from bbseg.read.images.gaps import no_planes
from bbseg.read.images.image import Image
from bbseg.read.images.tiff_file import opened
from bbseg.read.images.tiff_listed import ABSENT, listed_image
from bbseg.read.images.tiff_ome import Header
from bbseg.read.text.decoding import decode

_MARK = "_MMStack"
_SUMMARY_BYTES = 2**20


def stack_index(tiff: Any) -> np.ndarray | None:
    """A row for each page, in their order: its channel, slice, time point and position."""
    index = (tiff.micromanager_metadata or {}).get("IndexMap")
    if index is None or not index[:, 4].any():
        return None
    index = index[index[:, 4] > 0]
    return index[np.argsort(index[:, 4]), :4].astype(np.int64)


def images(path: str, tiff: Any, header: Header | None) -> list[Image]:
    summary = tiff.micromanager_metadata.get("Summary", {})
    paths, parts = _set_of(path), []
    for number, member in enumerate(paths):
        with opened(member) as other:
            if (index := stack_index(other)) is not None:
                parts.append(
                    np.column_stack([index, np.full(len(index), number), range(len(index))])
                )
    rows = np.concatenate(parts)
    planned = np.array([int(summary.get(key) or 1) for key in ("Channels", "Slices", "Frames")])
    described = [] if header is None else header.root.findall("{*}Image")
    found = []
    for position in np.unique(rows[:, 3]).tolist():
        held = rows[rows[:, 3] == position]
        places = held[:, :3] - held[:, :3].min(axis=0) * (held[:, :3].max(axis=0) >= planned)
        counts = tuple(np.maximum(places.max(axis=0) + 1, planned).tolist())
        planes = np.full((*no_planes(path, counts).shape, 2), ABSENT, np.int32)
        planes[*places.T] = held[:, 4:]
        # In the order of acquisition, which is how --axes has always counted them.
        order = (2, 1, 0) if summary.get("SlicesFirst", True) else (2, 0, 1)
        image = listed_image("".join("CZT"[i] for i in order), paths, planes.transpose(*order, 3))
        element = described[min(position, len(described) - 1)] if described else None
        sources = [] if element is None else [tiff_calibration.from_ome(element.find("{*}Pixels"))]
        with opened(paths[held[0, 4]]) as holder:
            own = tiff_calibration.from_micromanager(
                summary, holder.pages[int(held[0, 5])].aspage()
            )
        if any(own.origin_um):  # the XML has it along the stage's axes
            sources = [source._replace(origin_um=own.origin_um) for source in sources]
        name = f"position {position}" * (len(np.unique(rows[:, 3])) > 1)
        found.append(replace(image, name=name, **tiff_calibration.merged(*sources, own)))
    return found


def _set_of(path: str) -> tuple[str, ...]:
    """An acquisition has a file for each position, and another after every 4 GB."""
    sets: list[tuple[str, ...]] = [(path,)]
    for place in dict.fromkeys([path, files.resolved(path)]):
        prefix, mark, _ = files.name(place).partition(_MARK)
        if mark and not remote.is_web(path):
            entries = (e for e in files.entries(files.parent(place)) if files.suffix(e) == ".tif")
            sets.append(tuple(e for e in entries if files.name(e).startswith(prefix + mark)))
    return max(sets, key=len)


def summary_beside(path: str) -> dict[str, Any]:
    """The summary that opens the metadata.txt of an acquisition saved as single planes."""
    found = files.beside(path, "metadata.txt")
    if found is None:
        return {}
    with files.open_binary(found) as file:
        text = decode(file.read(_SUMMARY_BYTES))
    rest = text.partition('"Summary"')[2].lstrip(": \t\r\n")
    try:
        return dict(json.JSONDecoder().raw_decode(rest)[0])
    except (ValueError, TypeError, RecursionError):  # another program's file of that name
        return {}
