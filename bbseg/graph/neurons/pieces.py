"""Pieces: sets of supervoxels, with sums that add up when pieces join, and the links between."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bbseg.graph.neurons.tissue import Shapes, Tissue
from bbseg.graph.tables import number_edges, principal_axes
from bbseg.kernels.columns import Columns, rows_of, stacked
from bbseg.kernels.groups import count_of, extremes, sums

# A supervoxel within this many voxel sides of the field's edge leaves the field.
EDGE = 2.5
SHORT_GAP = 8.0
# In a sum of powers this high, the greatest peak of bulk hides the next, and that hides the rest.
PEAK_POWER = 24


class Links(NamedTuple):
    """Pairs of supervoxels, with the log odds that each is of one neuron."""

    pairs: np.ndarray
    odds: np.ndarray
    contact: np.ndarray
    gap: np.ndarray
    size: np.ndarray  # the voxels of the smaller

    def chosen(self, rows: np.ndarray) -> "Links":
        return Links(*(column[rows] for column in self))

    def among(self, nodes: np.ndarray) -> "Links":
        """The links among these sorted nodes, which are numbered anew."""
        pairs = rows_of(nodes, self.pairs)
        return self._replace(pairs=pairs).chosen(pairs.min(axis=1) >= 0)

    def within(self, labels: np.ndarray) -> "Links":
        """Those whose ends have the same label."""
        first, second = labels[self.pairs].T
        return self.chosen((first == second) & (first >= 0))

    def matrix(self, values: np.ndarray, count: int) -> sparse.csr_array:
        """The symmetric matrix that has a value for each link."""
        upper = sparse.csr_array((values, tuple(self.pairs.T)), shape=(count, count))
        return upper + upper.T


@dataclass(frozen=True)
class Tally:
    """Columns that combine by addition, and others by their maximum, when rows are grouped."""

    added: Columns
    greatest: Columns

    def __getitem__(self, name: str) -> np.ndarray:
        return self.added[name] if name in self.added else self.greatest[name]

    def __or__(self, other: "Tally") -> "Tally":
        return Tally(self.added | other.added, self.greatest | other.greatest)

    @classmethod
    def of(cls, table: Columns, prefix: str) -> "Tally":
        added, greatest = (
            {n.removeprefix(start): column for n, column in table.items() if n.startswith(start)}
            for start in (f"{prefix}_added_", f"{prefix}_greatest_")
        )
        return cls(added, greatest)

    def table(self, prefix: str) -> Columns:
        kinds = vars(self).items()
        return {f"{prefix}_{kind}_{n}": c for kind, columns in kinds for n, c in columns.items()}

    def grouped(self, groups: np.ndarray, count: int) -> "Tally":
        """Rows of group -1 are left out. A group without rows has 0 and minus infinity."""
        added = {name: sums(groups + 1, v, count + 1)[1:] for name, v in self.added.items()}
        values = np.column_stack(list(self.greatest.values()))
        greatest = extremes(groups + 1, values, count + 1)[1][1:]
        return Tally(added, dict(zip(self.greatest, greatest.T, strict=True)))


def node_tally(tissue: Tissue) -> Tally:
    graph, shapes, voxels = tissue.graph, tissue.shapes, tissue.graph.voxels
    thickness = np.log(shapes.extent[:, 0] * shapes.extent[:, 1])
    peaks = (tissue.bulk.filled * tissue.bulk.peaks).astype(np.float32)  # as maxima are kept
    by_voxel = {
        "bulk": tissue.bulk.filled,
        "hue_square": (shapes.hue**2).sum(axis=1),
        "brightness": shapes.brightness,
        "brightness_square": shapes.brightness**2,
        "contrast": tissue.contrast,
        "speck_like": tissue.speck_like,
        "thickness": thickness,
        "slender": np.log(shapes.extent[:, 2] / shapes.extent[:, 1]),
        "common": tissue.commonness[:, 0],
        "family": tissue.commonness[:, 1],
    }
    added = {
        **{name: getattr(graph, name) for name in ("voxels", "light", "place", "place_square")},
        **{name: column * voxels for name, column in by_voxel.items()},
        "hue": shapes.hue * voxels[:, None],
        "voxels_square": voxels**2,
        "peak_powers": peaks.astype(float) ** PEAK_POWER,
        "leaving": (tissue.depth < EDGE) * voxels,
    }
    greatest = {
        "shallow": -tissue.depth,
        "thickest": thickness,
        "largest": voxels,
        "peak": peaks,
        "clearest": tissue.contrast,
    }
    return Tally(added, greatest)


def link_tally(links: Links) -> Tally:
    chance, touching = special.expit(links.odds), links.contact > 0
    return Tally(
        {
            "count": np.ones(len(chance)),
            "chance": chance,
            "contact": links.contact,
            "likely_contact": links.contact * chance,
            "sure_contacts": touching * special.expit(links.odds - 3),
            "support": chance * np.sqrt(links.size),
        },
        {
            "odds": links.odds,
            "touch_odds": np.where(touching, links.odds, -9),
            "short_odds": np.where(links.gap < SHORT_GAP, links.odds, -9),
            "near": -links.gap,
            "weighed": np.zeros(len(chance)),
            "stale": np.ones(len(chance)),
        },
    )


@dataclass(frozen=True)
class Pieces:
    nodes: Tally
    pairs: np.ndarray  # (m, 2) pieces that have links, each pair once
    links: Tally  # a row for each pair

    @classmethod
    def of(cls, tissue: Tissue, links: Links) -> "Pieces":
        """Each supervoxel as a piece of its own."""
        return cls(node_tally(tissue), links.pairs, link_tally(links))

    def __len__(self) -> int:
        return len(self.voxels)

    @property
    def voxels(self) -> np.ndarray:
        return self.nodes["voxels"]

    def mean(self, name: str) -> np.ndarray:
        """Of a column that was summed over voxels."""
        return np.ascontiguousarray((self.nodes[name].T / self.voxels).T)

    @cached_property
    def shapes(self) -> Shapes:
        axis, variances = principal_axes(self.mean("place"), self.mean("place_square"))
        columns = (
            self.voxels,
            self.mean("light"),
            self.mean("place"),
            axis,
            np.sqrt(variances + 1 / 12),
        )
        return Shapes(*(column.astype(np.float32) for column in columns))

    def joined(self, groups: np.ndarray) -> "Pieces":
        """A piece for each group, numbered from 0. Pieces of group -1 are left out."""
        count = count_of(groups)
        pairs, rows = number_edges(groups.astype(np.int32)[self.pairs], count)
        return Pieces(
            self.nodes.grouped(groups, count), pairs, self.links.grouped(rows, len(pairs))
        )

    def offered(self, pairs: np.ndarray) -> "Pieces":
        """With more pairs to consider, which have no link."""
        pairs, rows = number_edges(np.concatenate([self.pairs, pairs]).astype(np.int32), len(self))
        return replace(
            self, pairs=pairs, links=self.links.grouped(rows[: len(self.pairs)], len(pairs))
        )


def share_of_pieces(nodes: Tally, names: np.ndarray, links: Links, ends: np.ndarray) -> Columns:
    """What one part of the stack adds to the pieces, as a table for `whole_pieces`.

    `names` are the pieces of its nodes, and (m, 2) `ends` those of its links; -1 is none.
    """
    between = (ends[:, 0] != ends[:, 1]) & (ends >= 0).all(axis=1)
    own, every = np.unique(names[names >= 0]), np.unique(ends[between])
    pairs, rows = number_edges(rows_of(every, ends[between]).astype(np.int32), len(every))
    return {
        "names": own,
        "pairs": every[pairs],
        **nodes.grouped(rows_of(own, names), len(own)).table("node"),
        **link_tally(links.chosen(between)).grouped(rows, len(pairs)).table("link"),
    }


def whole_pieces(shares: Iterable[Columns]) -> tuple[np.ndarray, Pieces]:
    """The sorted names of the pieces, and the pieces in that order."""
    table = stacked(shares)
    names, rows = np.unique(table["names"], return_inverse=True)
    pairs, links = number_edges(rows_of(names, table["pairs"]).astype(np.int32), len(names))
    nodes = Tally.of(table, "node").grouped(rows, len(names))
    return names, Pieces(nodes, pairs, Tally.of(table, "link").grouped(links, len(pairs)))
