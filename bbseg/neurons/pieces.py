"""Pieces and the links between them, as tables whose rows can be summed when pieces join.

A column whose name starts with `most_` keeps its greatest value instead.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bbseg.fibres.network import two_best
from bbseg.fibres.rods import Rods
from bbseg.graph.edges import number_edges
from bbseg.kernels.columns import Columns, chosen, rows_of, stacked
from bbseg.kernels.groups import count_of, extremes, sums

NO_LINK = -9.0
SHARES_AT_ONCE = 32
# What a link says of the junction that it would make; `link_evidence` works it out.
JUNCTION = ("onward", "tip", "parallel", "local_hue")


def grouped(table: Columns, groups: np.ndarray, count: int) -> Columns:
    """A row for each of `count` groups, from the (n,) `groups` of the rows; -1 is left out.

    A group without rows has 0, and minus infinity in the `most_` columns.
    """
    found, groups = {}, groups + 1
    for name, column in table.items():
        if name.startswith("most_"):
            found[name] = extremes(groups, column[:, None], count + 1)[1][1:, 0]
        else:
            found[name] = sums(groups, column, count + 1)[1:]
    return found


def link_sums(links: Columns) -> Columns:
    """(m,) summable columns for m `links` with `odds`, `contact`, `gap`, `place` and JUNCTION."""
    chance, weight = special.expit(links["odds"]), np.exp(links["odds"].clip(NO_LINK, 7))
    return {
        "chance": chance,
        "contact": links["contact"],
        "likely_contact": links["contact"] * chance,
        # With these weights, a mean over links is nearly the value of the likeliest.
        "weight": weight,
        **{name: weight * links[name] for name in JUNCTION},
        "place": weight[:, None] * links["place"],
        "most_odds": links["odds"],
        "most_near": -links["gap"],
    }


def firmness(voxels: np.ndarray, pairs: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """The summable column `firm` of n supervoxels, from the `odds` of the two best links of each.

    That is the measure for a junction's odds: all links of a ragged neurite are less sure. Ends of
    the (m, 2) `pairs` may lie beyond those n.
    """
    count, values = len(voxels), np.repeat(odds, 2).astype(np.float32)[:, None]
    best = two_best(values, pairs.ravel().clip(max=count).astype(np.int32), count + 1)
    return np.asarray(voxels * best[:count].mean(axis=(1, 2)))


@dataclass(frozen=True)
class Pieces:
    table: Columns  # a row for each piece, as from `describe`
    pairs: np.ndarray  # (m, 2) pieces that might join
    links: Columns  # a row for each pair, as from `link_sums`

    def __len__(self) -> int:
        return len(self.voxels)

    @property
    def voxels(self) -> np.ndarray:
        return self.table["voxels"]

    @cached_property
    def rods(self) -> Rods:
        return Rods(self.table)

    def joined(self, groups: np.ndarray) -> "Pieces":
        """A piece for each of the (n,) `groups`, which count from 0. Group -1 is left out."""
        count = count_of(groups)
        return Pieces(
            grouped(self.table, groups, count), *_distinct(groups[self.pairs], self.links, count)
        )

    def offered(self, pairs: np.ndarray, links: Columns | None = None) -> "Pieces":
        """With these (m, 2) pairs to consider too, which have the given `links` or none."""
        none = grouped(chosen(self.links, slice(0)), np.empty(0, int), len(pairs))
        every = stacked([self.links, none | (links or {})])
        return Pieces(self.table, *_distinct(np.vstack([self.pairs, pairs]), every, len(self)))

    def within(self, labels: np.ndarray) -> "Pieces":
        """With only the pairs whose ends have the same of the (n,) `labels`, other than -1."""
        first, second = labels[self.pairs].T
        return self.with_pairs((first == second) & (first >= 0))

    def with_pairs(self, kept: np.ndarray) -> "Pieces":
        """With only the pairs in a mask, or in these rows."""
        return replace(self, pairs=self.pairs[kept], links=chosen(self.links, kept))


def _distinct(pairs: np.ndarray, links: Columns, count: int) -> tuple[np.ndarray, Columns]:
    pairs, rows = number_edges(np.ascontiguousarray(pairs, np.int32), count)
    return pairs, grouped(links, rows, len(pairs))


def share_of_pieces(table: Columns, names: np.ndarray, links: Columns, ends: np.ndarray) -> Columns:
    """What some supervoxels add to the pieces, as one table for `whole_pieces`.

    `names` are the pieces of the rows of `table`, and (m, 2) `ends` those of the rows of the
    summable `links`. A name of -1 is left out.
    """
    own, every = np.unique(names[names >= 0]), np.unique(ends[ends >= 0])
    pairs, links = _distinct(rows_of(every, ends), links, len(every))
    table = grouped(table, rows_of(own, names), len(own))
    return {
        "names": own,
        "pairs": every[pairs],
        **table,
        **{f"link_{n}": c for n, c in links.items()},
    }


def whole_pieces(shares: Iterable[Columns]) -> tuple[np.ndarray, Pieces]:
    """From all `share_of_pieces`, the sorted names of the pieces, and the pieces in that order."""
    held: list[Columns] = []
    for share in shares:
        held.append(share)
        # A long neuron has a row in many shares, so they are summed as they come.
        if len(held) > SHARES_AT_ONCE + len(held[0]["names"]) / (len(share["names"]) + 1):
            held = [share_of_pieces(*_unpacked(held))]
    table, names, links, ends = _unpacked(held)
    names, rows = np.unique(names, return_inverse=True)
    pairs, links = _distinct(rows_of(names, ends), links, len(names))
    return names, Pieces(grouped(table, rows, len(names)), pairs, links)


def _unpacked(shares: list[Columns]) -> tuple[Columns, np.ndarray, Columns, np.ndarray]:
    table = stacked(shares)
    names, ends = table.pop("names"), table.pop("pairs")
    links = {n.removeprefix("link_"): table.pop(n) for n in list(table) if n.startswith("link_")}
    return table, names, links, ends
