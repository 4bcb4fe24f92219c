"""Making each soma one basin, with its dark inside filled."""

import numpy as np

from bbseg.config import Supervoxels
from bbseg.grid import Shape
from bbseg.kernels.columns import rows_of
from bbseg.kernels.groups import best_rows, renumbered
from bbseg.kernels.neighbours import cloud_at
from bbseg.kernels.vectors import dots, lengths
from bbseg.supervoxels.basins.cutting import Basins, uniform
from bbseg.supervoxels.basins.peaks import short_basins
from bbseg.supervoxels.somata.bodies import EDGE, Somata, in_radii

# Light within this share of the wall's brightness from the soma's colour is the soma's.
OWN_COLOUR = 0.35


def with_somata(
    basins: Basins,
    shape: Shape,
    somata: Somata,
    sides: np.ndarray,
    threshold: float,
    how: Supervoxels,
    least_divided: int,
) -> tuple[Basins, np.ndarray, np.ndarray]:
    """The basins of a block of this `shape`, whose voxels have these `sides`, with its somata.

    Also gives each voxel's earlier row, or -1 if it is filling; and each basin's soma, or -1.
    """
    before, count = np.ravel_multi_index(tuple(basins.voxels.T), shape), len(basins.peaks)
    light = np.pad(basins.colours, [(0, 1), (0, 0)])  # row -1 is dark
    bodies = [_body(before, light, shape, sides, *soma) for soma in zip(*somata, strict=True)]
    places = np.unique(np.concatenate([before, *(dark for dark, _ in bodies)]))
    earlier = rows_of(before, places)
    colours, labels = light[earlier], np.append(basins.labels, count)[earlier]
    soma = np.full(len(places), -1)
    for row, (dark, lit) in enumerate(bodies):
        dark = np.searchsorted(places, dark)
        colours[dark], earlier[dark] = EDGE * somata.colour[row], -1
        soma[dark] = soma[np.searchsorted(places, lit)] = row

    # What a soma leaves of its basins may be several stems, which drained to its peak.
    left = np.flatnonzero((np.bincount(labels, soma >= 0, count + 1) > 0)[labels] & (soma < 0))
    cloud, own = cloud_at(places[left], shape), colours[left]
    voxels = np.column_stack(np.unravel_index(places, shape))
    stems = short_basins(cloud, voxels[left], own, how.flooding)
    stems = uniform(cloud, stems, own, threshold, how, least_divided)
    labels = np.where(soma >= 0, count + soma, labels)
    labels[left] = count + len(bodies) + stems
    brightest = best_rows(labels, lengths(colours))
    kept = labels[brightest][labels[brightest] < count]
    peaks = np.vstack([basins.peaks[kept], voxels[brightest[len(kept) :]]])
    return Basins(voxels, colours, renumbered(labels), peaks), earlier, soma[brightest]


def _body(
    places: np.ndarray,
    light: np.ndarray,
    shape: Shape,
    sides: np.ndarray,
    centre: np.ndarray,
    axes: np.ndarray,
    colour: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of a soma's dark voxels, and of its lit ones. Other neurons' are left."""
    reach = np.linalg.eigvalsh(axes)[-1]
    low, high = (np.rint([centre - reach, centre + reach]) / sides).astype(int)
    box = tuple(map(slice, low.clip(0, shape), (high + 2).clip(0, shape)))
    voxels = np.mgrid[box].reshape(3, -1)
    offsets = voxels.T * sides - centre + 1e-6
    depth = lengths(offsets) * (1 / in_radii(offsets, axes) - 1)
    inside, depth = np.ravel_multi_index(tuple(voxels[:, depth > 0]), shape), depth[depth > 0]
    found = light[rows_of(places, inside)] / np.linalg.norm(colour)
    along = found @ (colour / np.linalg.norm(colour))
    own = dots(found, found) - along**2 < (OWN_COLOUR * along.clip(1)) ** 2
    return inside[own & (along < EDGE) & (depth > 1.5 * sides.min())], inside[own & (along >= EDGE)]
