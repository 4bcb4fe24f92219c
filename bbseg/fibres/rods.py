"""Supervoxels and pieces as rods of light, and how two of them compare."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bbseg.fibres.network import Evidence
from bbseg.graph.axes import principal_axes
from bbseg.graph.colour.spread import hues, log_brightness, unit
from bbseg.graph.tables import Graph
from bbseg.kernels.columns import Columns
from bbseg.kernels.vectors import dots, lengths


def rod_sums(graph: Graph, trust: np.ndarray) -> Columns:
    """The summable table that `Rods` takes, with a row for each of the graph's n nodes.

    In the colour of a sum, each node counts by its (n,) `trust`, which is positive.
    """
    hue = trust[:, None] * hues(graph.colours)
    return {
        **{name: getattr(graph, name) for name in ("voxels", "place", "place_square", "soma")},
        "trust": trust,
        "hue": hue,
        "trusted_place": trust[:, None] * graph.centres,
        "hue_place": np.hstack([hue * each[:, None] for each in graph.centres.T]),
        "dye": trust[:, None] * unit(graph.colours),
        "brightness": trust * log_brightness(graph.colours),
    }


def ball_radius(voxels: np.ndarray) -> np.ndarray:
    return np.asarray(np.cbrt(voxels / (4 / 3 * np.pi)))


class Rods:
    """A row for each row of a `table` that is, or is summed from, `rod_sums`."""

    def __init__(self, table: Columns) -> None:
        self.table, self.voxels, trust = table, table["voxels"], table["trust"]
        self.centre = table["place"] / self.voxels[:, None]  # (n, 3)
        # (n, c) points whose distances say how far colours differ, whatever their brightness.
        self.hue = table["hue"] / trust[:, None]
        self.dye = unit(table["dye"])  # (n, c) the colour at a length of 1
        self.brightness = table["brightness"] / trust  # (n,) the logarithm of that length

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        squares = self.table["place_square"] / self.voxels[:, None]
        axis, variances = principal_axes(self.centre, squares)
        return axis, np.sqrt(variances + 1 / 12)

    @property
    def axis(self) -> np.ndarray:
        """(n, 3) main direction."""
        return self._axes[0]

    @property
    def extent(self) -> np.ndarray:
        """(n, 3) deviations of position, rising."""
        return self._axes[1]

    @cached_property
    def width(self) -> np.ndarray:
        """(n,) the logarithm of the deviation of position across the axis."""
        return np.asarray(np.log(self.extent[:, 0] * self.extent[:, 1]) / 2)

    @cached_property
    def colour(self) -> np.ndarray:
        """(n, c) usual light of a voxel."""
        return np.asarray(self.dye * np.exp(self.brightness)[:, None])

    @property
    def greyness(self) -> np.ndarray:
        """(n,) the weakest dye over the strongest: near 0 where dyes are on or off."""
        return np.asarray(self.dye.min(axis=1) / self.dye.max(axis=1).clip(1e-6))

    @property
    def drift(self) -> np.ndarray:
        """(n,) how far the hue changes along the axis, from the centre to one deviation away."""
        moments = self.table["hue_place"].reshape(-1, 3, self.hue.shape[1])
        along = np.einsum("nkc,nk->nc", moments, self.axis)
        along -= self.hue * dots(self.table["trusted_place"], self.axis)[:, None]
        return np.asarray(lengths(along) / self.table["trust"] / self.extent[:, 2])

    @cached_property
    def half(self) -> np.ndarray:
        """(n, 3) from the centre to where the rod's rounded end begins."""
        return self.axis * np.sqrt(3 * (self.extent[:, 2:] ** 2 - self.extent[:, 1:2] ** 2))

    @cached_property
    def nearest_soma(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) its row, and how many of its radii away it is; or each row's own, and infinity."""
        if not len(somata := np.flatnonzero(self.table["soma"])):
            return np.arange(len(self.voxels)), np.full(len(self.voxels), np.inf)
        far, rows = KDTree(self.centre[somata]).query(self.centre)
        whole = (self.voxels[somata] / self.table["soma"][somata].clip(max=1))[rows]
        return somata[rows], far / ball_radius(whole)

    def gaps(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """About the (m,) lengths between the surfaces of the rows `a` and `b`."""
        step = self.centre[b] - self.centre[a]
        far = lengths(step).clip(1e-3)
        along = (np.abs(dots(self.half[a], step)) + np.abs(dots(self.half[b], step))) / far
        return np.asarray(far - along - 2 * (self.extent[a, 1] + self.extent[b, 1]))

    def colours_apart(self, a: np.ndarray, b: np.ndarray, tolerance: float) -> Evidence:
        """(m,) logarithms of how far the colours of the (m,) rows `a` and `b` differ.

        A `tolerance` of 2 makes each difference count half.
        """
        return {
            "hue": np.log(lengths(self.hue[a] - self.hue[b]) / tolerance + 0.003),
            "dye": np.log(lengths(self.dye[a] - self.dye[b]) / tolerance + 0.005),
            "brightness": np.log(abs(self.brightness[a] - self.brightness[b]) / tolerance + 0.02),
        }

    def against(self, own: np.ndarray, other: np.ndarray) -> Evidence:
        """(m,) columns on the (m,) rows `own`: the logarithm of how much brighter they are than
        the rows `other`, and what share of them could be the others' light."""
        ratios = (self.dye[own] + 0.03) / (self.dye[other] + 0.03)
        brighter = self.brightness[own] - self.brightness[other]
        return {"brighter": brighter, "holds": np.minimum.reduce(list(ratios.T))}
