"""Which channels label no neurons: empty ones, transmitted light, masks and counterstains."""

import numpy as np
from scipy import ndimage

from bbseg.voxels.calibration.noise import STANDS_OUT, Noise, contrast_of
from bbseg.voxels.calibration.survey import Cells, quantiles
from bbseg.voxels.windows import sliding

CONSTANT = "is constant"
MASK = "has only two values, like a mask or an alpha channel"
EMPTY = "shows nothing above its noise and texture, like an unused channel or transmitted light"
BROAD = "is bright throughout the tissue, like a neuropil stain or transmitted light"
ROUND = "shows only round bodies, like a nuclear stain"

FEWEST_OBJECT_CELLS = 3
# A stack with no more values in any channel is a drawing, in which two values are no mask.
FEW_VALUES = 8
# Nuclei are at least this wide, and neurites mostly thinner.
NUCLEUS_UM = 2.0
FEWEST_NUCLEI = 8
# The share of the lit voxels that are thin: at most this in nuclei, at least that in neurons.
THIN_IN_NUCLEI, THIN_IN_NEURONS = 0.08, 0.25
# Voxels are lit from these shares of the brightest.
BRIGHT, DIM = 0.3, 0.03


def object_counts(cells: Cells) -> np.ndarray:
    """For each channel, in how many cells there is even a faint object."""
    return np.asarray((contrast_of(cells) > 2).reshape(len(cells.peak), -1).sum(axis=1))


def constant_channels(noise: Noise) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(noise.sigma == 0).tolist(), CONSTANT)


def other_channels(
    cells: Cells,
    objects: np.ndarray,
    noise: Noise,
    tiles: list[np.ndarray],
    voxel_size_um: tuple[float, ...],
) -> dict[int, str]:
    """Why each such channel is no neuron label. Only constant ones can be all of them.

    `cells` are a sample, `objects` are the `object_counts` of all, and `tiles` are rich ones.
    """
    constant = constant_channels(noise)
    found = dict.fromkeys(np.flatnonzero(_broad(cells, noise)).tolist(), BROAD)
    empty = (objects < FEWEST_OBJECT_CELLS) & ~noise.cut
    found |= dict.fromkeys(np.flatnonzero(empty).tolist(), EMPTY)
    values = [max(len(np.unique(tile[c])) for tile in tiles) for c in range(len(objects))]
    if max(values) > FEW_VALUES and not noise.cut.all():
        found |= {c: MASK for c, count in enumerate(values) if count == 2}
    found |= constant
    left = [c for c in range(len(objects)) if c not in found]
    if not left:
        return constant
    if len(left) > 1:
        signals = [noise.signal(tile) for tile in tiles]
        shapes = {c: _shapes([s[c] for s in signals], voxel_size_um) for c in left}
        if any(thin > THIN_IN_NEURONS for thin, _ in shapes.values()):
            found |= {
                c: ROUND
                for c, (thin, bodies) in shapes.items()
                if thin < THIN_IN_NUCLEI
                and bodies >= FEWEST_NUCLEI
                # A neuron's cell body can outshine its neurites manyfold.
                and _shapes([s[c] for s in signals], voxel_size_um, DIM)[0] < THIN_IN_NUCLEI
            }
    return dict(sorted(found.items()))


def _broad(cells: Cells, noise: Noise) -> np.ndarray:
    """Channels whose brightest structures are hardly more than their usual texture or level."""
    if noise.packed:
        return np.zeros(len(noise.sigma), bool)
    tissue = (contrast_of(cells) > STANDS_OUT).any(axis=0)
    if not tissue.any():
        return np.zeros(len(noise.sigma), bool)
    usual, roughness, grain, level = (
        quantiles(column[:, tissue], (0.5,))[0]
        for column in (cells.peak, cells.roughness, cells.grain, cells.level)
    )
    top, glow = quantiles(cells.peak, (0.999,))[0], level - quantiles(cells.level, (0.01,))[0]
    flat = (top < 5 * np.maximum(usual, glow)) & (usual < 2 * np.fmax(roughness, grain))
    # A faint dye is flat too, but has no more texture or glow than the others.
    coarseness = np.maximum(roughness, glow) / np.fmax(grain, noise.sigma / 20).clip(1e-30)
    return np.asarray(~noise.cut & flat & (coarseness > 1.5 * np.fmin.reduce(coarseness)))


def _shapes(
    signals: list[np.ndarray], voxel_size_um: tuple[float, ...], share: float = BRIGHT
) -> tuple[float, int]:
    """The share of one channel's lit voxels that lie in thin parts, and its count of bodies."""
    smooth = [ndimage.uniform_filter(signal, (1, 3, 3)) for signal in signals]
    limit = max(STANDS_OUT, share * np.quantile(np.concatenate([s.ravel() for s in smooth]), 0.999))
    side = max(round(NUCLEUS_UM / voxel_size_um[2]), 4)
    lit = thin = bodies = 0
    for tile in smooth:
        mask = tile > limit
        cores = sliding(np.minimum, mask, (1, side, side))
        covered = sliding(np.maximum, cores, (3, 2 * side + 1, 2 * side + 1))
        lit, thin = lit + mask.sum(), thin + (mask & ~covered).sum()
        bodies += ndimage.label(cores)[1] if cores.any() else 0
    return thin / max(lit, 1), bodies
