"""The method's lengths and sizes, on the working grid.

That grid is the input's, binned so that the thinner neurites are about three voxels wide. Defaults
are in its voxels, and so follow the neurites' width. A setting that a user gives is in the input's.
"""

import math
from dataclasses import dataclass

import numpy as np

from bbseg.config import Settings
from bbseg.grid import Shape

# Binning leaves the thinner neurites from this to twice this many voxels wide.
LEAST_WIDTH = 2.6
FEWEST_BINS = 16
LEAST_SOMA_UM, WIDEST_SOMA_UM = 4.0, 90.0
# A body that is under this many neurite widths across is a bouton.
LEAST_SOMA_WIDTHS = 2.8
FEWEST_VOXELS = 10


def bins_for(widths: np.ndarray, shape: Shape) -> Shape:
    """How many (z, y, x) voxels make a working voxel, given the neurites' `widths` in voxels."""
    bins = np.minimum(widths // LEAST_WIDTH, np.floor_divide(shape, FEWEST_BINS))
    return tuple(bins.clip(1).astype(int).tolist())


def soma_radii_um(width_um: float) -> tuple[float, float]:
    """The least and the greatest, among neurites of this width."""
    return max(LEAST_SOMA_UM, LEAST_SOMA_WIDTHS * width_um) / 2, WIDEST_SOMA_UM / 2


@dataclass(frozen=True)
class Sizes:
    """Lengths are in sides of a cube of a working voxel's volume."""

    least_divided_voxels: int
    reach: float
    supervoxel_length: float
    reliable_voxels: int
    least_neuron_voxels: int
    gap: float

    @classmethod
    def of(cls, settings: Settings, bins: Shape, voxel_size_um: tuple[float, ...]) -> "Sizes":
        """`voxel_size_um` is the input's."""

        def length(given: float | None, default: float) -> float:
            return default if given is None else given / math.prod(bins) ** (1 / 3)

        def volume(given: int | None, default: int) -> int:
            return default if given is None else max(round(given / math.prod(bins)), 1)

        def of_cells(voxels: int) -> int:
            """A voxel of over 1 µm³ counts as its volume: a whole cell is few such voxels."""
            fewer = round(voxels / max(math.prod(voxel_size_um), 1))
            return max(fewer, min(voxels, FEWEST_VOXELS))

        cutting, joining = settings.supervoxels, settings.clustering
        reliable = volume(joining.reliable_voxels, 50)
        return cls(
            least_divided_voxels=max(volume(cutting.least_divided_voxels, 20), 2),
            reach=length(cutting.reach_voxels, 3**0.5),
            supervoxel_length=length(settings.merging.length_voxels, 7.0),
            reliable_voxels=of_cells(reliable) if joining.affinity == "paper" else reliable,
            least_neuron_voxels=of_cells(volume(joining.least_neuron_voxels, 150)),
            gap=length(joining.gap_voxels, 40.0),
        )
