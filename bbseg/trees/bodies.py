"""Which cell body, if any, is a neuron's own. Places are in µm from the first working voxel."""

import numpy as np

from bbseg.kernels.columns import Columns
from bbseg.supervoxels.somata.bodies import Somata, in_radii
from bbseg.trees.trees import Skeleton, edge_lengths

# A body that the first or last slice cuts in half is a trunk on its way out if it is no wider than
# a bouton, or under this share as deep as wide: blur only draws a body out along z.
FLAT = 0.5
# A swelling of the tree is a soma, though the search for somata has not found it, if it is wider
# than any bouton, in µm and in thin neurites' widths, and so many times as wide as all around it.
LEAST_UM, LEAST_WIDTHS, OVER_STEMS = 5.0, 4.0, 1.75
AROUND = (1.5, 3.0)  # in its radii
# An insect's soma is no larger than a bouton. Half that width will do if it ends the neuron's main
# fibre, and that runs so far without a branch.
FIBRE_UM = 15.0


def owned(somata: Somata, voxels: np.ndarray, size_um: np.ndarray) -> np.ndarray:
    """The rows of those whose middle lies in the distinct (n, 3) `voxels`."""
    rows = []
    for row, centre in enumerate(np.rint(somata.centre / size_um)):
        # Over half of the voxels around the centre, even if the field's edge cuts a third away.
        near = voxels[np.abs(voxels[:, 2] - centre[2]) <= 1]
        if (np.abs(near - centre).max(axis=1) <= 1).sum() >= 9:
            rows.append(row)
    return np.array(rows, np.int64)


def soma_of(found: Somata, ridge: Columns, field_um: np.ndarray, thin_um: float) -> Somata:
    """At most one: the largest of those `found` in the neuron, or else a swelling of its `ridge`.

    `field_um` is where the last voxel lies, and `thin_um` is the width of thin neurites.
    """
    deep, z = found.axes[:, 0, 0], found.centre[:, 0]
    least_um = max(LEAST_UM, LEAST_WIDTHS * thin_um)
    doubtful = (deep < FLAT * found.radius) | (2 * found.radius < least_um)
    trunk = doubtful & (np.minimum(z, field_um[0] - z) < deep / 2)
    if not trunk.all():
        return found.chosen(np.argmax(found.radius * ~trunk, keepdims=True))
    return _swelling(ridge, True, least_um, field_um)


def bulb_at_root(tree: Skeleton, ridge: Columns, field_um: np.ndarray, thin_um: float) -> Somata:
    """At most one small soma, at the end of the fibre by which `tree` is rooted."""
    plain = np.cumprod(np.bincount(tree.parents + 1, minlength=len(tree.parents) + 1)[1:] == 1)
    long = edge_lengths(tree) @ plain >= FIBRE_UM
    near = np.linalg.norm(ridge["points"] - tree.points[0], axis=1) < LEAST_UM
    return _swelling(ridge, near & long, max(LEAST_UM, LEAST_WIDTHS * thin_um) / 2, field_um)


def _swelling(
    ridge: Columns, among: np.ndarray | bool, least_um: float, field_um: np.ndarray
) -> Somata:
    """The widest node `among` these, if it is a round body that lies within the field."""
    (heights, widths), points = ridge["widths_um"].T, ridge["points"]
    sharp = ridge["relief"] > ridge["light"] / 2
    width, at = (widths * sharp * among).max(), (widths * sharp * among).argmax()
    radii = np.array([max(heights[at], widths[at]), widths[at], widths[at]]) / 2
    apart = np.linalg.norm((points - points[at]) / radii, axis=1)
    bright = ridge["light"] > ridge["light"][at] / 2  # haze is wide too
    stems = widths[sharp & bright & (apart > AROUND[0]) & (apart < AROUND[1])]
    wide = width >= max(least_um, OVER_STEMS * stems.max(initial=0))
    in_view = (np.minimum(points[at], field_um - points[at]) > radii).all()
    swelling = Somata(points[None, at], np.diag(radii)[None], ridge["colour"][None, at])
    return swelling.chosen(np.array([wide and in_view]))


def depths_in(soma: Somata, points: np.ndarray) -> np.ndarray:
    """Each point's distance from the centre, over that of the surface. Infinite without a soma."""
    if not len(soma.centre):
        return np.full(len(points), np.inf)
    return in_radii(points - soma.centre[0], soma.axes[0])
