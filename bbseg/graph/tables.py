"""The supervoxel graph: sums over each node's voxels, and who touches whom."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from bbseg.graph.axes import principal_axes
from bbseg.graph.edges import distinct_edges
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

    @property
    def sections(self) -> np.ndarray:
        """Each node's voxels over the length of a rod that is as spread out."""
        squares = self.place_square[:, AXIS_PAIRS[0] == AXIS_PAIRS[1]].sum(axis=1) / self.voxels
        variance = squares - (self.centres**2).sum(axis=1)
        return np.asarray(self.voxels / np.sqrt(1 + 12 * variance.clip(0)))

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


def node_table(
    labels: np.ndarray, colours: np.ndarray, places: np.ndarray, contrast: np.ndarray
) -> dict[str, np.ndarray]:
    """A graph's node columns but for `soma`, from each voxel's label (from 0) and its values."""
    count, channels = count_of(labels), colours.shape[1]
    low, high = extremes(labels, colours, count)
    summed = _moments(labels.astype(np.int32), colours, places, contrast, count)
    voxels, total, place, square, light, depth = np.split(summed, [1, 2, 5, 11, 11 + channels], 1)
    table = {"voxels": voxels[:, 0], "contrast": total[:, 0], "place": place}
    return table | {
        "place_square": square,
        "light": light,
        "light_depth": depth,
        "low": low,
        "high": high,
    }


@compiled()
def _moments(
    labels: np.ndarray, colours: np.ndarray, places: np.ndarray, contrast: np.ndarray, count: int
) -> np.ndarray:
    channels = colours.shape[1]
    found = np.zeros((count, 11 + 2 * channels))
    for n, label in enumerate(labels):
        z, y, x = places[n, 0], places[n, 1], places[n, 2]
        values = (1.0, np.float64(contrast[n]), z, y, x, z * z, z * y, z * x, y * y, y * x, x * x)
        for k in range(11):
            found[label, k] += values[k]
        for c in range(channels):
            found[label, 11 + c] += colours[n, c]
            found[label, 11 + channels + c] += colours[n, c] * z
    return found
