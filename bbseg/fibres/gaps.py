"""Where a fibre might go on from its tip: over a dark gap, or through other neurites.

Light adds up, so wherever a neurite is hidden in others, each of its dyes is at least about as
bright as it was before.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bbseg.fibres.courses import Courses
from bbseg.fibres.forest import FORK, Forest
from bbseg.fibres.network import both_ways
from bbseg.fibres.rods import Rods
from bbseg.fibres.statistics import Statistics
from bbseg.jit import compiled
from bbseg.kernels.groups import best_rows
from bbseg.kernels.vectors import dots, lengths

# In the search for continuations, a difference of 1 in hue counts as this distance.
HUE_DISTANCE, HUE_DIMENSIONS = 70.0, 3
# Each search looks at so many of the nearest, and links a tip to so many other fibres.
SEARCHED, CONTINUATIONS = 8, 2
# Smaller supervoxels are mostly the rims of others, and are linked only to what they touch.
LEAST_VOXELS = 4
# A tip reaches this far, and further by this share of its arm.
LEAST_REACH, REACH_SHARE = 7.0, 1.5
# A neurite is followed through so many supervoxels that have this share of each of its main dyes.
MOST_STEPS, LEAST_LIGHT, MAIN_DYE = 32, 0.3, 0.3
# A stem may be lost in its soma's halo for so many radii.
SOMA_REACH = 5.0


class Tips(NamedTuple):
    """Supervoxels at which a fibre may end, with what their arms are like."""

    nodes: np.ndarray
    heading: np.ndarray  # (t, 3) outwards
    unbranched: np.ndarray
    brightness: np.ndarray
    hue: np.ndarray

    @classmethod
    def of(cls, forest: Forest, values: np.ndarray, rods: Rods, doubtful: np.ndarray) -> "Tips":
        """The forest's own, and those that it would have without a `doubtful` joint to a fork."""
        start, end = both_ways(forest.joints[doubtful])
        start, end = np.array([start, end])[:, (forest.forks | forest.soma)[end]]
        large = (rods.voxels >= LEAST_VOXELS) & ~forest.soma
        leads = large[forest.end] | (forest.depths > FORK)
        leaves = np.flatnonzero(np.bincount(forest.start[leads], minlength=len(large)) < 2)
        nodes, barred = np.append(start, leaves), np.append(end, np.full(len(leaves), -1))
        nodes, barred = nodes[large[nodes]], barred[large[nodes]]
        courses = Courses(forest, values, nodes, barred)
        rows = np.flatnonzero(courses.length[courses.first + 1] < FORK)
        rows = rows[best_rows(nodes[rows], courses.unbranched[courses.first[rows]])]
        arms = courses.first[rows]
        looks = (courses.trait(name, courses.near[arms]) for name in ("brightness", "hue"))
        return cls(nodes[rows], courses.headings[1][arms], courses.unbranched[arms], *looks)

    def among(self, kept: np.ndarray) -> "Tips":
        return Tips(*(column[kept] for column in self))


class Paths(NamedTuple):
    """For each tip, up to MOST_STEPS supervoxels to which its light may lead."""

    tips: np.ndarray  # (t,)
    reached: np.ndarray  # (t, MOST_STEPS), or -1
    length: np.ndarray  # of the way there
    light: np.ndarray  # the least on that way, as a share of the tip's own

    def between(self, start: np.ndarray, end: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """The length and the light of the way from each `start` to its `end`, or 0."""
        row, found = np.full(count, -1), np.zeros((2, len(start)), np.float32)
        row[self.tips] = np.arange(len(self.tips))
        asked = np.flatnonzero(row[start] >= 0)
        hit, step = np.nonzero(self.reached[row[start[asked]]] == end[asked, None])
        at = row[start[asked[hit]]], step
        found[:, asked[hit]] = self.length[at], self.light[at]
        return tuple(found)


def lit_paths(tips: Tips, touching: sparse.csr_array, rods: Rods, fibres: np.ndarray) -> Paths:
    """From `tips`, through the supervoxels of other `fibres`."""
    dye = rods.dye[tips.nodes]
    usual = np.exp(tips.brightness)[:, None] * dye
    needs = np.where(dye > MAIN_DYE * dye.max(axis=1, keepdims=True), usual, 1e-9).astype("f4")
    shape = len(dye), MOST_STEPS
    paths = Paths(tips.nodes, np.full(shape, -1, np.int32), *np.zeros((2, *shape), np.float32))
    # A search may run out of steps among a supervoxel's neighbours, so the brightest come first.
    own, others = touching.tocoo().coords
    others = others[np.lexsort((-rods.brightness[others], own))]
    graph = touching.indptr.astype(np.int32), others.astype(np.int32)
    light = rods.centre.astype("f4"), rods.colour.astype("f4"), fibres.astype(np.int32)
    _search(graph, light, needs, tips.heading, *paths)
    return paths


@compiled()
def _search(
    graph: tuple[np.ndarray, np.ndarray],
    nodes: tuple[np.ndarray, np.ndarray, np.ndarray],
    needs: np.ndarray,
    headings: np.ndarray,
    tips: np.ndarray,
    reached: np.ndarray,
    length: np.ndarray,
    light: np.ndarray,
) -> None:
    (firsts, others), (centre, colour, fibres) = graph, nodes
    seen, costs, onward = np.full(len(fibres), -1), np.empty(MOST_STEPS), np.empty(MOST_STEPS)
    for row, tip in enumerate(tips):
        node, gone, least, count = tip, 0.0, 9.0, 0
        while count < MOST_STEPS:
            for other in others[firsts[node] : firsts[node + 1]]:
                if seen[other] == row or fibres[other] == fibres[tip] or count == MOST_STEPS:
                    continue
                seen[other], holds, ahead, squared = row, least, 0.0, 0.0
                for c in range(colour.shape[1]):
                    holds = min(holds, (colour[other, c] + 1e-3) / needs[row, c])
                for axis in range(3):
                    ahead += (centre[other, axis] - centre[tip, axis]) * headings[row, axis]
                    squared += (centre[other, axis] - centre[node, axis]) ** 2
                far = gone + np.sqrt(squared)
                reached[row, count], length[row, count], light[row, count] = other, far, least
                # Straight on is tried first.
                costs[count] = far - 0.9 * ahead if holds > LEAST_LIGHT else np.inf
                onward[count], count = holds, count + 1
            best, cheapest = -1, np.inf
            for k in range(count):
                if costs[k] < cheapest:
                    best, cheapest = k, costs[k]
            if best < 0:
                break
            node, gone, least = reached[row, best], float(length[row, best]), onward[best]
            costs[best] = np.inf


def continuations(
    ends: Tips,
    paths: Paths,
    rods: Rods,
    fibres: np.ndarray,
    stats: Statistics,
) -> np.ndarray:
    """(m, 2) pairs of a tip and what lies ahead of it in other `fibres`, and is of like colour."""
    tips, hue = ends.nodes, rods.hue.copy()
    hue[tips] = ends.hue
    spread = np.cov(stats.palette.T, ddof=0, aweights=stats.amounts[:, 0]).reshape(hue.shape[1], -1)
    axes = np.linalg.eigh(spread)[1][:, -min(HUE_DIMENSIONS, hue.shape[1] - 1) :]
    colours = HUE_DISTANCE / stats.how.tolerance * hue @ axes
    heading, reach = np.zeros_like(rods.centre), np.zeros(len(hue))
    heading[tips] = ends.heading
    own = ends.unbranched + np.cbrt(rods.voxels[tips])
    reach[tips] = (LEAST_REACH + REACH_SHARE * own).clip(max=stats.sizes.gap)
    long = tips[ends.unbranched > LEAST_REACH]

    def nearest(askers: np.ndarray, ahead: float, among: np.ndarray) -> np.ndarray:
        tree = KDTree(np.hstack([rods.centre, colours])[among], 2 * SEARCHED, balanced_tree=False)
        places = rods.centre[askers] + ahead * reach[askers, None] * heading[askers]
        found = tree.query(np.hstack([places, colours[askers]]), SEARCHED, 0.3, 2, stats.sizes.gap)
        return np.asarray(np.append(among, -1)[found[1]])

    def best(askers: np.ndarray, found: np.ndarray, lit: bool = False) -> np.ndarray:
        row, column = np.nonzero((found >= 0) & (fibres[found] != fibres[askers, None]))
        a, b = askers[row], found[row, column]
        step = rods.centre[b] - rods.centre[a]
        costs, far = np.full(found.shape, np.inf), lengths(step)
        cost = (
            3 * far
            - dots(step, 1.5 * heading[a] - heading[b])
            + 3 * lengths(colours[a] - colours[b])
        )
        near = lit | (far - 2 * (rods.extent[a, 2] + rods.extent[b, 2]) < reach[a])
        costs[row[near], column[near]] = cost[near]
        pairs, rows, others = [], np.arange(len(askers)), fibres[found]
        for _ in range(CONTINUATIONS):
            column = costs.argmin(axis=1)
            pairs.append(
                np.column_stack([askers, found[rows, column]])[costs[rows, column] < np.inf]
            )
            costs[others == others[rows, column, None]] = np.inf
        return np.vstack(pairs)

    rows, (soma, radii) = np.flatnonzero(rods.voxels >= LEAST_VOXELS), rods.nearest_soma
    stems = tips[(radii[tips] < SOMA_REACH) & (fibres[tips] != fibres[soma[tips]])]
    return np.vstack(
        [
            np.column_stack([stems, soma[stems]]),
            best(tips, nearest(tips, 0.15, rows)),
            best(long, nearest(long, 0.3, long)),
            best(paths.tips, np.where(reach[paths.reached] > 0, paths.reached, -1), True),
        ]
    )
