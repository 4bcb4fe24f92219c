"""The supervoxel graph: sums over each node's voxels, and who touches whom."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.groups import count_of, extremes, sums

# Node columns that add up when nodes merge.
SUMMED = ("voxels", "light", "light_depth", "place", "place_square", "contrast", "soma")
# Pairs of axes whose products `place_square` holds.
AXIS_PAIRS = np.triu_indices(3)


@dataclass(frozen=True)
class Graph:
    """Places are in voxel sides: cubes of a voxel's volume, so that all axes weigh the same."""

    voxels: np.ndarray  # (n,)
    light: np.ndarray  # (n, c) summed colour
    light_depth: np.ndarray  # (n, c) summed colour times z
    place: np.ndarray  # (n, 3) summed position
    place_square: np.ndarray  # (n, 6) summed products of positions
    contrast: np.ndarray  # (n,) summed contrast, in multiples of the threshold
    soma: np.ndarray  # (n,) the share of a soma that it holds
    low: np.ndarray  # (n, c) least colour
    high: np.ndarray  # (n, c) greatest colour
    edges: np.ndarray  # (m, 2) node rows, the lower first, each pair once
    contact: np.ndarray  # (m,) pairs of voxels that are 26-neighbours; 0 if only near
    neck: np.ndarray  # (m,) the sum over those pairs of the dimmer voxel's intensity

    @classmethod
    def of(cls, table: dict[str, np.ndarray]) -> "Graph":
        return cls(**{field.name: table[field.name] for field in fields(cls)})

    def table(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(self.voxels)

    @cached_property
    def colours(self) -> np.ndarray:
        return np.asarray(self.light / self.voxels[:, None])

    @cached_property
    def centres(self) -> np.ndarray:
        return np.asarray(self.place / self.voxels[:, None])

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's main direction as a unit vector, and its (n, 3) rising variances."""
        return principal_axes(self.centres, self.place_square / self.voxels[:, None])

    def contracted(self, groups: np.ndarray, counted: np.ndarray | None = None) -> "Graph":
        """A node for each group, numbered from 0; nodes of group -1 are left out.

        Only `counted` nodes add to their group's sums. The others lend it their edges.
        """
        count = count_of(groups)
        rows = np.flatnonzero((groups >= 0) if counted is None else (groups >= 0) & counted)
        summed = {name: sums(groups[rows], getattr(self, name)[rows], count) for name in SUMMED}
        low = extremes(groups[rows], self.low[rows], count)[0]
        high = extremes(groups[rows], self.high[rows], count)[1]
        touch = np.column_stack([self.contact, self.neck])
        edges, touch = distinct_edges(groups.astype(np.int32)[self.edges], touch, count)
        contact, neck = touch.T
        return Graph(**summed, low=low, high=high, edges=edges, contact=contact, neck=neck)

    def linked(self, pairs: np.ndarray) -> "Graph":
        """This graph with more edges, which have no contact."""
        touch = np.pad(np.column_stack([self.contact, self.neck]), [(0, len(pairs)), (0, 0)])
        edges, touch = distinct_edges(np.concatenate([self.edges, pairs]), touch, len(self))
        return replace(self, edges=edges, contact=touch[:, 0], neck=touch[:, 1])

    def with_edges(self, chosen: np.ndarray) -> "Graph":
        """This graph with only the edges in a mask."""
        kept = {name: getattr(self, name)[chosen] for name in ("edges", "contact", "neck")}
        return replace(self, **kept)

    def joint_lengths(self) -> np.ndarray:
        """For each edge, the length of a rod as spread out as its two nodes together."""
        voxels = self.voxels[self.edges].sum(axis=1)
        squares = self.place_square[:, AXIS_PAIRS[0] == AXIS_PAIRS[1]].sum(axis=1)
        centres = (self.place[self.edges[:, 0]] + self.place[self.edges[:, 1]]) / voxels[:, None]
        variance = squares[self.edges].sum(axis=1) / voxels - (centres**2).sum(axis=1)
        return np.asarray(np.sqrt(12 * variance.clip(0)))

    def among(self, rows: np.ndarray) -> "Graph":
        """The subgraph of these nodes, in this order."""
        groups = np.full(len(self), -1)
        groups[rows] = np.arange(len(rows))
        return self.contracted(groups)


@compiled()
def principal_axes(centres: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Main directions and rising variances, from mean places and mean products of places.

    Jacobi's rotations are many times faster on 3×3 matrices than a call of LAPACK for each.
    """
    directions, variances = np.empty((len(centres), 3)), np.empty((len(centres), 3))
    a, v = np.empty((3, 3)), np.empty((3, 3))
    for n in range(len(centres)):
        k = 0
        for i in range(3):
            for j in range(i, 3):
                a[i, j] = a[j, i] = squares[n, k] - centres[n, i] * centres[n, j]
                v[i, j] = v[j, i] = i == j
                k += 1
        for turn in range(12):
            p, q = turn % 3, (turn + 1) % 3
            if abs(a[p, q]) > 1e-6 * (abs(a[p, p]) + abs(a[q, q])) + 1e-12:
                _rotate(a, v, p, q)
        top = 0 if a[0, 0] > max(a[1, 1], a[2, 2]) else 1 if a[1, 1] > a[2, 2] else 2
        first, second = a[(top + 1) % 3, (top + 1) % 3], a[(top + 2) % 3, (top + 2) % 3]
        for i, variance in enumerate((min(first, second), max(first, second), a[top, top])):
            directions[n, i], variances[n, i] = v[i, top], max(variance, 0.0)
    return directions, variances


@compiled()
def _rotate(a: np.ndarray, v: np.ndarray, p: int, q: int) -> None:
    """Turn the axes p and q of the symmetric `a` so that a[p, q] is 0, and those of `v` along."""
    ratio = (a[q, q] - a[p, p]) / (2 * a[p, q])
    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
    cos = 1 / np.sqrt(1 + tangent * tangent)
    sin = tangent * cos
    for k in range(3):
        a[k, p], a[k, q] = cos * a[k, p] - sin * a[k, q], sin * a[k, p] + cos * a[k, q]
        v[k, p], v[k, q] = cos * v[k, p] - sin * v[k, q], sin * v[k, p] + cos * v[k, q]
    for k in range(3):
        a[p, k], a[q, k] = cos * a[p, k] - sin * a[q, k], sin * a[p, k] + cos * a[q, k]


def node_table(
    labels: np.ndarray,
    colours: np.ndarray,
    places: np.ndarray,
    contrast: np.ndarray,
    soma: np.ndarray,
) -> dict[str, np.ndarray]:
    """A graph's node columns, from each voxel's label (from 0) and its own values."""
    count = count_of(labels)
    low, high = extremes(labels, colours, count)
    per_voxel = {
        "voxels": np.ones(len(labels)),
        "light": colours,
        "light_depth": colours * places[:, :1],
        "place": places,
        "place_square": places[:, AXIS_PAIRS[0]] * places[:, AXIS_PAIRS[1]],
        "contrast": contrast,
        "soma": soma,
    }
    summed = {name: sums(labels, values, count) for name, values in per_voxel.items()}
    return {**summed, "low": low, "high": high}


def distinct_edges(
    pairs: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of different nodes once, with the sums of its (m, k) `weights`."""
    edges, rows = number_edges(np.ascontiguousarray(pairs, np.int32), count)
    return edges, sums(rows + 1, weights, len(edges) + 1)[1:]


@compiled()
def number_edges(pairs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct edges of int32 `pairs`, lower node first, and each pair's row among them.

    Loops and pairs with a -1 are dropped, and have the row -1. It takes linear time.
    """
    starts = np.zeros(count + 2, np.int64)
    for a, b in pairs:
        if a != b and min(a, b) >= 0:
            starts[min(a, b) + 2] += 1
    starts = np.cumsum(starts)
    order = np.empty(starts[-1], np.int64)
    for n, (a, b) in enumerate(pairs):
        if a != b and min(a, b) >= 0:
            order[starts[min(a, b) + 1]] = n
            starts[min(a, b) + 1] += 1
    edges, rows = np.empty((len(order), 2), np.int32), np.full(len(pairs), -1, np.int32)
    slot, used = np.full(count, -1, np.int32), 0
    for n in order:
        low, high = min(pairs[n, 0], pairs[n, 1]), max(pairs[n, 0], pairs[n, 1])
        if slot[high] < 0 or edges[slot[high], 0] != low:
            edges[used, 0], edges[used, 1], slot[high] = low, high, used
            used += 1
        rows[n] = slot[high]
    return edges[:used].copy(), rows
