"""Supervoxels, stretches and pieces as rods of light, and how two of them compare."""

from functools import cached_property

import numpy as np

from bbseg.graph.axes import principal_axes
from bbseg.graph.colour.spread import hues, log_brightness, unit
from bbseg.graph.tables import Graph
from bbseg.kernels.columns import Columns
from bbseg.kernels.vectors import dots, lengths
from bbseg.neurons.network import Evidence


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

    @property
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

    def gaps(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where the (m,) rows `a` and `b` come nearest: the (m, 3) step between them, the (m,) gap
        between their surfaces, and for each (m,) how far out along it that is, from 0 to 1."""
        u, v, apart = self.half[a], self.half[b], self.centre[b] - self.centre[a]
        uu, vv, uv = dots(u, u) + 1e-3, dots(v, v) + 1e-3, dots(u, v)
        along_u, along_v, s, t = dots(apart, u), dots(apart, v), 0 * uu, 0 * uu
        # Both move at once, so that their order does not matter; and not all the way, or parallel
        # rods would overshoot each other for ever.
        for _ in range(5):
            on_u, on_v = (
                ((along_u + t * uv) / uu).clip(-1, 1),
                ((s * uv - along_v) / vv).clip(-1, 1),
            )
            s, t = s + 0.65 * (on_u - s), t + 0.65 * (on_v - t)
        step = apart + t[:, None] * v - s[:, None] * u
        return step, lengths(step) - 2 * (self.extent[a, 1] + self.extent[b, 1]), abs(s), abs(t)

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
