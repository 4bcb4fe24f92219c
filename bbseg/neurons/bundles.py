"""Following a neurite through a crossing or along a bundle, where others hide its colour.

Light adds up, so wherever it runs, each of its dyes is at least about as bright as it was before.
"""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.vectors import lengths
from bbseg.neurons.links import LEAST_VOXELS, Stretches
from bbseg.neurons.pieces import adjacency
from bbseg.neurons.rods import Rods

# A neurite is followed this many times as far as over a dark gap, through so many supervoxels.
REACH, MOST_STEPS = 3.0, 120
# It may be in a supervoxel that has this share of its light in each of its main dyes.
LEAST_LIGHT, MAIN_DYE = 0.35, 0.3
# It has come out again where the hue is within this distance of its own.
LIKE_HUE = 0.2
MOST_FOUND = 3


def followed(
    edges: np.ndarray, rods: Rods, stretches: Stretches, labels: np.ndarray, gap: float
) -> np.ndarray:
    """(m, 2) pairs of a tip and a like supervoxel of another piece, with its light between.

    `edges` are the pairs of supervoxels that touch, `labels` their pieces or -1 for those that are
    too small to follow, and `gap` the longest dark gap that is linked.
    """
    around, outward = stretches.rods, stretches.outward
    touching = adjacency(edges[(rods.voxels[edges] >= LEAST_VOXELS).all(axis=1)], len(labels))
    needs = around.colour * LEAST_LIGHT * (around.dye > MAIN_DYE * around.dye.max(axis=1)[:, None])
    places = rods.centre, outward / (lengths(outward)[:, None] + 1)
    tips, colours = np.flatnonzero(stretches.tips & (labels >= 0)), (rods.colour, needs, around.hue)
    found = _follow((touching.indptr, touching.indices), places, colours, labels, tips, REACH * gap)
    return np.asarray(found)


@compiled()
def _follow(
    touching: tuple[np.ndarray, np.ndarray],
    places: tuple[np.ndarray, np.ndarray],
    colours: tuple[np.ndarray, np.ndarray, np.ndarray],
    pieces: np.ndarray,
    tips: np.ndarray,
    reach: float,
) -> np.ndarray:
    (starts, neighbours), (centre, heading), (colour, needs, hue) = touching, places, colours
    pairs, used = np.empty((len(tips) * MOST_FOUND, 2), np.int64), 0
    seen, queue, costs = (
        np.full(len(pieces), -1),
        np.empty(MOST_STEPS, np.int64),
        np.empty(MOST_STEPS),
    )
    for tip in tips:
        first, waiting, entered = used, 1, 1
        queue[0], costs[0], seen[tip] = tip, 0, tip
        while waiting and used - first < MOST_FOUND:
            best = costs[:waiting].argmin()
            node, waiting = queue[best], waiting - 1
            queue[best], costs[best] = queue[waiting], costs[waiting]
            for other in neighbours[starts[node] : starts[node + 1]]:
                if seen[other] == tip or pieces[other] == pieces[tip]:
                    continue
                seen[other], lit, unlike, ahead, squared = tip, True, 0.0, 0.0, 0.0
                for c in range(colour.shape[1]):
                    lit &= colour[other, c] >= needs[tip, c]
                    unlike += (hue[other, c] - hue[tip, c]) ** 2
                for axis in range(3):
                    step = centre[other, axis] - centre[tip, axis]
                    ahead, squared = ahead + step * heading[tip, axis], squared + step * step
                if unlike < LIKE_HUE**2 and pieces[other] >= 0:
                    new = used - first < MOST_FOUND
                    for earlier in range(first, used):
                        new &= pieces[pairs[earlier, 1]] != pieces[other]
                    if new:
                        pairs[used, 0], pairs[used, 1] = tip, other
                        used += 1
                elif lit and squared < reach**2 and entered < MOST_STEPS:
                    # Straight on is tried first.
                    queue[waiting], costs[waiting] = other, np.sqrt(squared) - 1.3 * ahead
                    waiting, entered = waiting + 1, entered + 1
    return pairs[:used]
