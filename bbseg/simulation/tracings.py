"""Neuron shapes from a folder of SWC files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.files import disk
from bbseg.read.text.swc import Tree, read_swc

WIDEST_UM = 30_000
THICKEST_RADIUS_UM = 100


def read_tracings(folder: Path, unit_um: Sequence[float] = (1, 1, 1)) -> list[Tree]:
    """The trees in µm, by file name. `unit_um` is the length of the files' unit along (z, y, x)."""
    if min(unit_um) <= 0:
        raise BbsegError("--swc-unit takes lengths above 0, such as 0.5,0.4,0.4.")
    if not disk.is_folder(folder):
        raise BbsegError(f"{folder} is not a folder. --swc takes a folder of .swc files.")
    visible = (folder / name for name in disk.names(folder) if not name.startswith("."))
    paths = [path for path in visible if path.suffix.lower() == ".swc"]
    if not paths:
        raise BbsegError(f"{folder} holds no .swc file. Leave out --swc for generated arbors.")
    return [_in_um(path, unit_um) for path in paths]


def _in_um(path: Path, unit_um: Sequence[float]) -> Tree:
    tree = read_swc(path)
    points, radii = tree.points * unit_um, tree.radii * unit_um[2]
    width = np.ptp(points, axis=0).max()
    if width > WIDEST_UM or radii.max() > THICKEST_RADIUS_UM:
        raise BbsegError(
            f"{path} would be {width:,.0f} µm wide, with radii up to {radii.max():,.0f} µm. "
            "Give the length of its unit in µm, such as --swc-unit 0.001,0.001,0.001 for nm."
        )
    return Tree(points, radii, tree.parents)
