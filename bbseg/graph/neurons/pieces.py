"""Pieces: sets of supervoxels, with sums that add up when pieces join, and the links between."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bbseg.graph.neurons.tissue import Shapes, Tissue
from bbseg.graph.tables import number_edges, principal_axes
from bbseg.kernels.groups import count_of, extremes, sums

# A supervoxel within this many voxel sides of the field's edge leaves the field.
EDGE = 2.5
SHORT_GAP = 8.0

Columns = dict[str, np.ndarray]


class Links(NamedTuple):
    """Pairs of supervoxels, with the log odds that each is of one neuron."""

    pairs: np.ndarray
    odds: np.ndarray
    contact: np.ndarray
    gap: np.ndarray

    def chosen(self, rows: np.ndarray) -> "Links":
        return Links(*(column[rows] for column in self))

    def among(self, rows: np.ndarray, count: int) -> "Links":
        """The links among these of `count` nodes, which are numbered anew in this order."""
        numbers = np.full(count, -1, np.int32)
        numbers[rows] = np.arange(len(rows))
        pairs = numbers[self.pairs]
        return self._replace(pairs=pairs).chosen((pairs >= 0).all(axis=1))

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

    def grouped(self, groups: np.ndarray, count: int) -> "Tally":
        """Rows of group -1 are left out. A group without rows has 0 and minus infinity."""
        added = {name: sums(groups + 1, v, count + 1)[1:] for name, v in self.added.items()}
        values = np.column_stack(list(self.greatest.values()))
        greatest = extremes(groups + 1, values, count + 1)[1][1:]
        return Tally(added, dict(zip(self.greatest, greatest.T, strict=True)))


@dataclass(frozen=True)
class Pieces:
    nodes: Tally
    pairs: np.ndarray  # (m, 2) pieces that have links, each pair once
    links: Tally  # a row for each pair

    @classmethod
    def of(cls, tissue: Tissue, links: Links) -> "Pieces":
        """Each supervoxel as a piece of its own."""
        graph, shapes, voxels = tissue.graph, tissue.shapes, tissue.graph.voxels
        thickness = np.log(shapes.extent[:, 0] * shapes.extent[:, 1])
        by_voxel = {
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
            "leaving": (tissue.depth < EDGE) * voxels,
        }
        greatest = {
            "shallow": -tissue.depth,
            "thickest": thickness,
            "largest": voxels,
            "clearest": tissue.contrast,
        }
        chance, touching = special.expit(links.odds), links.contact > 0
        by_link = Tally(
            {
                "count": np.ones(len(chance)),
                "chance": chance,
                "contact": links.contact,
                "likely_contact": links.contact * chance,
                "sure_contacts": touching * special.expit(links.odds - 3),
                "support": chance * np.sqrt(voxels[links.pairs].min(axis=1)),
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
        return cls(Tally(added, greatest), links.pairs, by_link)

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
