"""Results of earlier formats and versions, read as if they were of today's.

What takes the method's own code to work out is in `proofreading/older_formats.py`.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from bbseg.config import Settings
from bbseg.errors import DamagedError, MissingError
from bbseg.files.folder import Folder, Table
from bbseg.grid import Block, Geometry
from bbseg.store.frame import frame_of
from bbseg.store.header import read_record

# Without a copy, format 3 keeps these: where the input has moved, and a checksum for each block.
LINK, OUTLINES = "bbseg/input.json", "bbseg/work/copy/outlines"
# Format 1 kept neither contrast nor necks. These are usual, over the threshold and the intensity.
USUAL_CONTRAST, USUAL_NECK = 3.0, 0.8
# Format 2's links say nothing of their junctions.
USUAL_JUNCTION = {
    "tip": 1.0,
    "parallel": 0.6,
    "local_hue": -3.0,
}


def settings_of(record: dict[str, Any]) -> Settings:
    """Without those that no longer exist."""
    return Settings.model_validate(record["settings"], extra="ignore")


def lists_its_files(record: dict[str, Any]) -> bool:
    """From format 3, which also has today's codecs."""
    return "contents" in record


def whole_table(tables: Folder, name: str, geometry: Geometry) -> Table:
    """A table of the whole stack. What it lacks says that nothing was found or changed."""
    count = geometry.channels
    plain: dict[str, dict[str, Any]] = {
        "extent": {"start": (0, 0, 0), "stop": geometry.shape},
        "facts": {"body": 0.0},
        "scale": {"bins": (1, 1, 1), "width_um": np.zeros(3), "stripes": 0},
        "somata": {
            "centre_um": np.empty((0, 3)),
            "axes_um": np.empty((0, 3, 3)),
            "colour": np.empty((0, 1)),
        },
        "calibration": {
            "level": np.zeros(count),
            "sigma": np.ones(count),
            "shot": np.zeros(count),
            "cut": np.zeros(count, bool),
            "shifts": np.zeros((count, 4)),
            "bleed": np.zeros((count, count)),
            "channels": np.arange(count),
        },
    }
    stored = tables.read_table(name) if tables.exists(f"{name}.npz") else {}
    return {column: np.asarray(value) for column, value in plain[name].items()} | stored


def firsts(tables: Folder) -> np.ndarray:
    """Format 1 has one part."""
    return np.zeros(1, np.int64) if is_format_1(tables) else tables.read_table("parts")["first"]


def is_format_1(tables: Folder) -> bool:
    return not tables.exists("parts.npz")


def part_table(tables: Folder, folder: Folder, name: str, first: int) -> Table:
    """A table in the `folder` of the part after the `first` supervoxels,
    with all of today's columns but the `anchor`."""
    if name == "pieces" and is_format_1(tables):
        return {"piece": np.arange(len(folder.read_table("graph")["voxels"]))}
    table = folder.read_table(
        "projections" if name == "footprints" and is_format_1(tables) else name
    )
    if name == "supervoxels":
        ones = np.ones(len(table["neuron"]), np.float32)
        table = {"share": ones, "purity": ones, "soma": ones < 0} | table
    elif name == "graph":
        table.setdefault("soma", 0 * table["voxels"])
        if "neck" not in table:
            intensity = np.linalg.norm(table["light"], axis=1) / table["voxels"]
            table["contrast"] = USUAL_CONTRAST * table["voxels"]
            table["neck"] = USUAL_NECK * table["contact"] * intensity[table["edges"]].min(axis=1)
    elif name == "links":
        for column in USUAL_JUNCTION.keys() - table.keys():
            table[column] = np.full(len(table["odds"]), USUAL_JUNCTION[column])
        if "place" not in table:
            graph = folder.read_table("graph")
            table["place"] = (graph["place"] / graph["voxels"][:, None])[
                table["pairs"][:, 0] - first
            ]
            table["onward"] = table["odds"]
    elif name == "footprints" and "pixel_z" in table:
        for view in "zyx":
            table[f"step_{view}"] = np.diff(table.pop(f"pixel_{view}").astype(np.int64), prepend=0)
    return table


def neuron_totals(table: Table) -> Table:
    """Up to format 3, no label is known to be a tangle or a cell body."""
    return {"pure": table["voxels"], "body": 0 * table["voxels"]} | table


def block_checksums(root: Folder, block: Block) -> Table:
    """With the block as its only box."""
    sums = (root / OUTLINES).read_table(block.index)["checksum"]
    ends = np.transpose([block.start, block.stop])
    return dict(zip("zyx", ends, strict=True)) | {"checksums": sums.reshape(1, 1, 1)}


def last_seen(root: Folder, record: dict[str, Any]) -> tuple[str, str]:
    """The input's place and its digest."""
    with suppress(MissingError):
        link = root.read_json(LINK)
        return link["source"], link["identity"]["digest"]
    return record["input"]["source"], record["input"]["digest"]


def log_lines(root: Folder, stored: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Up to format 3, the edit log is one JSON object."""
    frame = None
    with suppress(DamagedError):  # without the record, the points stay as they are in µm
        frame = (record := read_record(root)) and frame_of(record)
    for row, entry in enumerate(stored["entries"]):
        request, action = entry["request"], entry["request"]["action"]
        yield {
            "labels": "",  # the fingerprints between the edits were not kept
            "add": {"command": entry["command"], "time": entry["time"], "action": action},
            "made": {
                "state": entry["state"],
                "outcome": entry["outcome"],
                "subjects": entry.get("subjects", []),
                "changed": entry.get("changed", [entry["highest_id"]]),
                "change": str(row),
            },
            "asked": {"request": request, "landmarks": entry["landmarks"], "frame": frame},
        }
    last = {"labels": stored["labels"]}
    if pending := stored["pending"]:
        last["step"] = [pending["labels"], str(pending["row"]), pending["side"]]
    yield last
