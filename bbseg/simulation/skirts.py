"""The wide skirts of the blur, which surround bright shafts and somata with a halo.

They are smooth, so their light is gathered on a coarse grid and costs little at any sampling.
"""

import numpy as np

from bbseg.simulation.settings import Microscope, Simulation

# Real skirts fall off more slowly than one Gaussian, so they are two that share the light.
WIDTHS = (1.0, 0.4)  # against `halo_um`
SIGMAS = 3.5  # where each is cut off


def reach_voxels(settings: Simulation, how: Microscope) -> np.ndarray:
    """How far along each axis a voxel's halo can be seen."""
    sigmas = np.divide(how.halo_um, settings.voxel_size_um)
    return np.asarray((SIGMAS + np.array([abs(how.aberration), 0, 0])) * sigmas + _cell(sigmas))


def spread(
    voxels: np.ndarray,
    light: np.ndarray,
    sources: list[np.ndarray],
    settings: Simulation,
    how: Microscope,
) -> np.ndarray:
    """The `light` of (n, 3) `voxels`, spread out and read at the z, y and x places `sources`."""
    total = np.zeros([len(places) for places in sources], np.float32)
    for width in WIDTHS:
        sigmas = width * np.divide(how.halo_um, settings.voxel_size_um)
        cell = _cell(sigmas)
        # The cells are counted from the stack's corner, so every block has the same ones.
        cells = np.stack(
            [along // side for along, side in zip(voxels.T, cell.tolist(), strict=True)]
        )
        first = cells.min(axis=1)
        counts = cells.max(axis=1) - first + 1
        index = np.ravel_multi_index(tuple(cells - first[:, None]), counts)
        coarse = np.bincount(index, light / len(WIDTHS), counts.prod()).astype(np.float32)
        coarse = coarse.reshape(counts)
        for axis, side in enumerate(cell):
            centres = (first[axis] + np.arange(counts[axis])) * side + (side - 1) / 2
            centres = centres + (axis == 0) * how.aberration * sigmas[0]
            weights = _bell(sources[axis][:, None] - centres, sigmas[axis])
            coarse = np.tensordot(coarse, weights, axes=(0, 1))
        total += coarse
    return total


def _cell(sigmas: np.ndarray) -> np.ndarray:
    """The sides of a coarse cell in voxels: narrow enough for its edges not to show."""
    return np.ceil(0.7 * sigmas).astype(int)


def _bell(offsets: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian that falls to 0 where it is cut off, and sums to 1 over whole offsets."""

    def height(at: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(-0.5 * (at / sigma) ** 2) - np.exp(-0.5 * SIGMAS**2)).clip(0)

    reach = int(SIGMAS * sigma)
    return np.asarray(height(offsets) / height(np.arange(-reach, reach + 1)).sum(), np.float32)
