"""A simulation on disk: where its parts lie, and reading its truth back."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bbseg.errors import BbsegError
from bbseg.files.folder import Folder, Table
from bbseg.grid import Block, Grid

FORMAT_VERSION = 1
TIFF_ENDINGS = (".tif", ".tiff")

# Below the root, beside the image's levels.
LABELS = ("truth", "shared")
VOXELS = "truth/voxels"  # a table for each block: the truth in it and `MARGIN` around it
TREES = "truth/swc"


@dataclass(frozen=True)
class StoredTruth:
    root: Folder
    grid: Grid

    def near(self, block: Block) -> Table:
        return (self.root / VOXELS).read_table(block.index)


def is_tiff(location: str | Path) -> bool:
    return str(location).lower().endswith(TIFF_ENDINGS)


def root_of(location: str | Path) -> Folder:
    """The OME-Zarr that holds the truth: `location` itself, or one beside a TIFF."""
    if is_tiff(location):
        return Folder.at(f"{str(location).rpartition('.')[0]}.truth.ome.zarr")
    return Folder.at(location)


def read_record(root: Folder) -> dict[str, Any] | None:
    """The record of the simulation at `root`, finished or not; None if `root` is none."""
    try:
        own = root.read_json("zarr.json")["attributes"]["bbseg"]
        return {**own["simulation"], "finished": own["finished"]}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def open_truth(location: str | Path) -> StoredTruth:
    """The truth of the finished simulation that `bbseg simulate` wrote to `location`."""
    root = root_of(location)
    record = read_record(root) if root.reachable() else None
    if record is None:
        raise BbsegError(
            f"Found no ground truth at {root.url}. Give the output of `bbseg simulate`, "
            "after the labels to be scored."
        )
    if record["format_version"] > FORMAT_VERSION:
        raise BbsegError(f"{root.url} was written by a later bbseg. Update bbseg to use it.")
    if not record["finished"]:
        raise BbsegError(f"{root.url} is unfinished. Run `bbseg simulate --overwrite` again.")
    return StoredTruth(root, Grid(tuple(record["settings"]["shape"]), tuple(record["block"])))
