"""The method: its stages in order, and the settings that each depends on."""

from collections.abc import Callable

import numpy as np

from bbseg.config import Settings
from bbseg.errors import BbsegError
from bbseg.grid import Geometry
from bbseg.light.calibration import stage as calibrate
from bbseg.light.denoising.denoise import require
from bbseg.light.scale import stage as scale
from bbseg.neurons import stage as cluster
from bbseg.output.report import page
from bbseg.store.layout import Store
from bbseg.supervoxels.basins import stage as basins
from bbseg.supervoxels.merging import stage as merge
from bbseg.supervoxels.painting import stage as paint
from bbseg.supervoxels.stitching import stage as stitch
from bbseg.workers.runner import Runner
from bbseg.workers.stage import Stage


def _working(
    run: Callable[[Runner, Store, Settings], None],
) -> Callable[[Runner, Store, Settings], None]:
    return lambda runner, store, settings: run(runner, scale.working(store), settings)


def _tables(*names: str) -> str:
    return rf"/({'|'.join(names)})\.npz"


_PAINTED = _tables("supervoxels", "neurons", "footprints", "projections")
STAGES = (
    Stage("scale", scale.run, ("scale", "correction"), _tables("scale", "extent", "corrections")),
    Stage("calibrate", calibrate.run, ("correction",), _tables("calibration")),
    Stage(
        "denoise",
        _working(basins.run),
        ("calibration", "denoising", "supervoxels"),
        _tables("somata"),
        "light|found",
    ),
    Stage("stitch", _working(stitch.run)),
    Stage("merge", _working(merge.run), ("merging",), _tables("parts", "graph")),
    Stage(
        "cluster",
        _working(cluster.run),
        ("clustering", "neurons"),
        _tables("facts", "links", "pieces", "clusters"),
        "round|described|links|samples",
    ),
    Stage(
        "paint",
        paint.run,
        ("painting",),
        rf"^labels/\w+/0/|second_owners|{_PAINTED}",
        "rows|footprints|blocks",
    ),
)
# Beyond this, unmixing would turn noise into colour.
WORST_CONDITION = 1000


def finish(runner: Runner, store: Store, _: Settings) -> None:
    page.build(runner, store)


def check(settings: Settings, geometry: Geometry) -> None:
    """Refuse settings that cannot work on this stack, before any work is done."""
    require(settings.denoising.method)
    channels, correction = geometry.channels, settings.correction
    if (shifts := correction.shifts_voxels) is not None:
        if len(shifts) != channels or {len(row) for row in shifts} not in ({3}, {4}):
            raise BbsegError(
                f"The shifts need a row for each of the {channels} channels, each with z, y and x "
                "in voxels, and in all rows or none the growth of z per slice."
            )
        limits = [max(side / 2, 1) for side in geometry.shape] + [0.5]
        if (np.abs(shifts) > limits[: len(shifts[0])]).any():
            raise BbsegError(
                "A shift exceeds half the stack, or grows by over half a voxel per slice. "
                "Give shifts in voxels, in the order z, y, x."
            )
    if (mixing := correction.mixing) is not None:
        if len(mixing) != channels or any(len(row) != channels for row in mixing):
            raise BbsegError(
                f"The mixing matrix must be {channels}×{channels}: a row for each channel that is "
                "read and a column for each dye. Choose as many --channels as there are dyes."
            )
        if not np.linalg.cond(mixing) < WORST_CONDITION:
            raise BbsegError(
                "The mixing matrix cannot be inverted: some dye looks like a mix of the others. "
                "Check its values, or leave out that dye and one of the --channels."
            )
