"""The layout of a result: one OME-Zarr image, its labels, and bbseg's own records."""

from dataclasses import dataclass
from typing import Any

from bbseg.grid import Geometry
from bbseg.io.folder import Folder

FORMAT_VERSION = 1

# Arrays, as paths below the root. Those with a pyramid end in their level.
IMAGE = "0"
NEURONS = "labels/neurons/0"
SUPERVOXELS = "labels/supervoxels/0"
SECOND_OWNERS = "bbseg/second_owners"
DENOISED = "bbseg/work/denoise/array"
FRAGMENTS = "bbseg/work/supervoxels/array"


@dataclass(frozen=True)
class Store:
    root: Folder
    geometry: Geometry

    @property
    def tables(self) -> Folder:
        """What is known of supervoxels and neurons; kept with the result."""
        return self.root / "bbseg/tables"

    def work(self, stage: str) -> Folder:
        """A stage's intermediates and done marks; only a rerun needs them."""
        return self.root / f"bbseg/work/{stage}"

    def record(self) -> dict[str, Any]:
        """Format version, whether finished, settings, input, geometry, timings and warnings."""
        return dict(self.root.read_json("zarr.json")["attributes"]["bbseg"])
