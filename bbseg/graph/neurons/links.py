"""Links: the pairs of supervoxels that might continue each other, and what lies around each."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bbseg.graph.neurons.tissue import Shapes, Tissue, adjacency, distances, dots
from bbseg.graph.tables import SUMMED
from bbseg.jit import compiled

# In voxel sides: how far a supervoxel looks for neighbours, and along its piece for a direction.
NEAR, STRETCH = 7.0, 20.0
MOST_IN_STRETCH = 40
# In the search for continuations, a difference of 1 in hue counts as this distance.
HUE_DISTANCE = 100.0
HUE_DIMENSIONS = 3
SEARCHED, CONTINUATIONS = 20, 4
# Smaller supervoxels are mostly the rims of others, and are linked only to what they touch.
LEAST_VOXELS = 4


@dataclass(frozen=True)
class Stretches:
    """For each supervoxel, the part of its piece that lies near it."""

    shapes: Shapes
    outward: np.ndarray  # (n, 3) from the stretch's centre to the supervoxel's: long at a tip
    tips: np.ndarray  # the supervoxels at which a piece ends

    @classmethod
    def of(cls, tissue: Tissue, pieces: np.ndarray, links: np.ndarray) -> "Stretches":
        graph, centres = tissue.graph, tissue.shapes.centre
        inner = adjacency(links[pieces[links[:, 0]] == pieces[links[:, 1]]], len(graph))
        members = sparse.csr_array(_within(inner.indptr, inner.indices, centres), inner.shape)
        summed = {name: members @ getattr(graph, name) for name in SUMMED}
        shapes = Shapes.of(replace(graph, **summed))
        outward, voxels = centres - shapes.centre, tissue.shapes.voxels
        leads = np.linalg.norm(outward, axis=1) > 0.7 * shapes.extent[:, 2]
        large = (voxels >= LEAST_VOXELS) & (shapes.voxels >= 3 * LEAST_VOXELS)
        return cls(shapes, outward, np.flatnonzero(large & (leads | (shapes.voxels < 2 * voxels))))


@compiled()
def _within(starts: np.ndarray, others: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, ...]:
    """As a CSR matrix, the nodes that each reaches without going further than STRETCH."""
    count = len(centres)
    found, bounds = np.empty(count * MOST_IN_STRETCH, np.int32), np.zeros(count + 1, np.int64)
    weights, seen = np.empty(len(found), np.float32), np.full(count, -1)
    for node in range(count):
        at = used = bounds[node]
        found[used], weights[used], seen[node] = node, 1, node
        used += 1
        while at < used:
            for other in others[starts[found[at]] : starts[found[at] + 1]]:
                if seen[other] != node and used - bounds[node] < MOST_IN_STRETCH:
                    seen[other], squared = node, 0.0
                    for axis in range(3):
                        squared += (centres[other, axis] - centres[node, axis]) ** 2
                    if squared < STRETCH**2:
                        found[used], weights[used] = other, min(2 - 2 * squared / STRETCH**2, 1)
                        used += 1
            at += 1
        bounds[node + 1] = used
    return weights[: bounds[-1]], found[: bounds[-1]], bounds


def near_links(tissue: Tissue) -> np.ndarray:
    """From both ends of each supervoxel, pairs with the nearest few of like colour."""
    shapes, reach = tissue.shapes, min(NEAR, tissue.how.gap_voxels)
    rows = np.flatnonzero(shapes.voxels >= LEAST_VOXELS)
    owners, sides = np.tile(rows, 2), np.repeat([[-1], [1]], len(rows), axis=0)
    ends = shapes.centre[owners] + sides * shapes.half[owners]
    points = np.column_stack([ends, _hue_places(tissue, shapes)[owners] / 2])
    return _linked(tissue, points, owners, points, owners, np.arange(len(tissue)), reach, 7)


def continuations(tissue: Tissue, pieces: np.ndarray, stretches: Stretches) -> np.ndarray:
    """From the tips of pieces, pairs with the nearest other pieces of like colour ahead."""
    shapes, around = tissue.shapes, stretches.shapes
    rows = np.flatnonzero(shapes.voxels >= LEAST_VOXELS)
    tips, colour = stretches.tips, _hue_places(tissue, around)
    points = np.column_stack([shapes.centre, colour])[rows]
    ahead = np.column_stack([shapes.centre + 1.5 * stretches.outward, colour])[tips]
    return _linked(tissue, points, rows, ahead, tips, pieces, tissue.how.gap_voxels, SEARCHED)


def _hue_places(tissue: Tissue, shapes: Shapes) -> np.ndarray:
    palette = tissue.setting.palette
    axes = np.linalg.eigh(np.atleast_2d(np.cov(palette.T)))[1][:, -HUE_DIMENSIONS:]
    return np.asarray(HUE_DISTANCE * shapes.hue @ axes)


def _linked(
    tissue: Tissue,
    points: np.ndarray,
    owners: np.ndarray,
    queries: np.ndarray,
    askers: np.ndarray,
    pieces: np.ndarray,
    reach: float,
    searched: int,
) -> np.ndarray:
    """For each asker, the nearest owner in each of a few other pieces, with a gap within reach."""
    if not (len(points) and len(queries) and reach):
        return np.empty((0, 2), np.int64)
    found = KDTree(points).query(queries, searched, distance_upper_bound=reach + NEAR)[1]
    pairs = _first_of_each(askers, np.append(owners, -1)[found], pieces.astype(np.int64))
    return np.asarray(pairs[nearest_points(tissue.shapes, *pairs.T)[1] < reach])


@compiled()
def _first_of_each(askers: np.ndarray, found: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    pairs, used = np.empty((len(askers) * CONTINUATIONS, 2), np.int64), 0
    for row, asker in enumerate(askers):
        first = used
        for other in found[row]:
            new = other >= 0 and pieces[other] != pieces[asker] and used - first < CONTINUATIONS
            for earlier in range(first, used):
                new = new and pieces[pairs[earlier, 1]] != pieces[other]
            if new:
                pairs[used, 0], pairs[used, 1] = asker, other
                used += 1
    return pairs[:used]


def nearest_points(shapes: Shapes, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where two rods come nearest: the step between them, the gap between their surfaces, and
    how far out along each that is, from 0 to 1."""
    u, v, apart = shapes.half[a], shapes.half[b], shapes.centre[b] - shapes.centre[a]
    uu, vv, uv = dots(u, u) + 1e-3, dots(v, v) + 1e-3, dots(u, v)
    along_u, along_v = dots(apart, u), dots(apart, v)
    t = np.zeros_like(uu)
    for _ in range(3):
        s = ((along_u + t * uv) / uu).clip(-1, 1)
        t = ((s * uv - along_v) / vv).clip(-1, 1)
    start, end = s[:, None] * u, apart + t[:, None] * v
    widths = 1.5 * (shapes.extent[a, 1] + shapes.extent[b, 1])
    return end - start, distances(start, end) - widths, np.abs(s), np.abs(t)


def straight_ahead(
    tissue: Tissue, nodes: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of what each node touches, which lies most nearly towards its other, and the cosine.

    A node that touches nothing else gives itself and -1.
    """
    touching, centres, sizes = tissue.touching, tissue.shapes.centre, tissue.shapes.voxels
    found = _straight_ahead(touching.indptr, touching.indices, centres, sizes, nodes, others)
    return found[0], found[1]


@compiled()
def _straight_ahead(
    starts: np.ndarray,
    neighbours: np.ndarray,
    centres: np.ndarray,
    sizes: np.ndarray,
    nodes: np.ndarray,
    others: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    best, cosines = nodes.copy(), np.full(len(nodes), -1, np.float32)
    for row, node in enumerate(nodes):
        for third in neighbours[starts[node] : starts[node + 1]]:
            if third != others[row] and sizes[third] >= LEAST_VOXELS:
                along = to_third = to_other = 1e-6
                for axis in range(3):
                    step = centres[third, axis] - centres[node, axis]
                    goal = centres[others[row], axis] - centres[node, axis]
                    along += step * goal
                    to_third += step * step
                    to_other += goal * goal
                cosine = along / np.sqrt(to_third * to_other)
                if cosine > cosines[row]:
                    best[row], cosines[row] = third, cosine
    return best, cosines
