"""Pieces and the links between them, as tables whose rows can be summed when pieces join.

A column whose name starts with `most_` keeps its greatest value instead.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bbseg.graph.colour.fading import unfaded
from bbseg.graph.colour.spread import hues, like_sums
from bbseg.graph.edges import number_edges
from bbseg.graph.tables import Graph
from bbseg.kernels.columns import Columns, chosen, rows_of, stacked
from bbseg.kernels.groups import count_of, extremes, sums
from bbseg.kernels.vectors import dots, lengths
from bbseg.neurons.rods import Rods, rod_sums
from bbseg.neurons.statistics import HUE_FAMILY, SAME_HUE, Statistics, depth_in

# A supervoxel this near to the field's edge leaves the field.
EDGE = 2.5
NO_LINK = -9.0
# No colour counts as a smaller share of the neurites.
RAREST = 0.002
# From this contrast on, more light makes a hue no surer.
CLEAR = 4.0
# Logarithms. A soma may be any number of voxels wide, so all beyond these count alike.
THICKEST, MOST_FLUX = 2.5, 7.5
SHARES_AT_ONCE = 32
# What a link says of the junction that it would make; `weigh_links` works it out.
JUNCTION = ("tip", "both_tips", "parallel", "local_hue", "flux", "neck", "ways", "followed")


def describe(graph: Graph, stats: Statistics) -> Columns:
    """A summable row for each of a graph's n supervoxels, with their fading undone.

    Beside those of `rod_sums`, its (n,) columns are sums over voxels, or greatest values.
    """
    graph = unfaded(graph, stats.fading, stats.middle)
    hue, voxels, (a, b) = hues(graph.colours), graph.voxels, graph.edges.T
    same, family = (
        np.log(like_sums(hue, stats.palette, stats.amounts, radius) + RAREST)
        for radius in (SAME_HUE, HUE_FAMILY)
    )
    alike = np.exp(-((lengths(hue[a] - hue[b]) / HUE_FAMILY) ** 2) * 2)
    ways = alike * (graph.contact > 0) * np.tanh(np.minimum(voxels[a], voxels[b]) / 20)
    ways, crowding = (
        sums(graph.edges.ravel(), np.repeat(each, 2), len(graph))
        for each in (ways, graph.contact * (1 - alike))
    )
    # Hue is noisy where the light is faint, and a blend where other colours press on it.
    trust = graph.contrast.clip(voxels / 2, CLEAR * voxels) / (1 + crowding / voxels) ** 3
    rods = Rods(rod_sums(graph, trust))
    contrast, depth = np.log((graph.contrast / voxels).clip(0.01)), depth_in(stats.field, rods)
    thickness = np.log(rods.extent[:, 0] * rods.extent[:, 1]).clip(max=THICKEST)
    # The light in a cross-section is greatest near a neuron's root.
    flux = (contrast + np.log(voxels / rods.extent[:, 2])).clip(max=MOST_FLUX)
    neurite = graph.soma == 0
    means = {
        "uneven": lengths(graph.high - graph.low) / np.exp(rods.brightness),
        "contrast": contrast,
        "thickness": thickness,
        "flux": flux,
        "slender": np.log(rods.extent[:, 2] / rods.extent[:, 1]),
        "flat": np.log(rods.extent[:, 1] / rods.extent[:, 0]),
        "ways": np.log1p(ways),  # touching supervoxels of its colour: 2 along a fibre
        "crowded": np.log1p(crowding / voxels),  # contact with other colours
        "common": same[:, 0],  # the share of all neurite that has its hue
        "family": family[:, 0],  # and nearly its hue
        "speck_like": same[:, 1] - same[:, 0],  # how far that hue is one of debris
        "family_somata": np.exp(family[:, 2]),
        "leaving": depth < EDGE,
        "in_soma": ~neurite,
    }
    return {
        **rods.table,
        **{name: column * voxels for name, column in means.items()},
        "hue_square": trust * dots(hue, hue),
        "brightness_square": trust * rods.brightness**2,
        "supervoxels": np.ones(len(graph)),
        "most_beyond": np.zeros(len(graph)),  # a region's task raises it for what it sees in part
        "most_shallow": -depth,
        "most_contrast": contrast,
        "most_flux": flux * neurite,
        "most_leaving_flux": flux * neurite * (depth < EDGE),
    }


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
    """(m,) summable columns for m `links` with `odds`, `contact`, `gap`, `size` and JUNCTION."""
    chance, weight = special.expit(links["odds"]), np.exp(links["odds"].clip(NO_LINK, 7))
    return {
        "chance": chance,
        "contact": links["contact"],
        "likely_contact": links["contact"] * chance,
        "support": chance * np.sqrt(links["size"]),
        # With these weights, a mean over links is nearly the value of the likeliest.
        "weight": weight,
        **{name: weight * links[name] for name in JUNCTION},
        "most_odds": links["odds"],
        "most_touching": np.where(links["contact"] > 0, links["odds"], NO_LINK),
        "most_near": -links["gap"],
    }


def adjacency(pairs: np.ndarray, count: int, weights: np.ndarray | float = 1) -> sparse.csr_array:
    """The symmetric (count, count) matrix with a weight for each of the (m, 2) `pairs`."""
    arcs = np.concatenate([pairs, pairs[:, ::-1]]).astype(np.int32)
    values = np.tile(np.broadcast_to(weights, len(pairs)).astype(float), 2)
    return sparse.csr_array((values, tuple(arcs.T)), shape=(count, count))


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
        kept = (first == second) & (first >= 0)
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
