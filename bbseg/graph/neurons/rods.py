"""Supervoxels, stretches and pieces as rods of light, and how two of them compare."""

from functools import cached_property

import numpy as np

from bbseg.graph.axes import principal_axes
from bbseg.graph.colour.spread import hues, log_brightness, unit
from bbseg.graph.neurons.network import Evidence
from bbseg.kernels.columns import Columns


class Rods:
    """A row for each row of a table with the sums `voxels`, `light`, `place` and `place_square`."""

    def __init__(self, sums: Columns) -> None:
        self.voxels = sums["voxels"]
        self.colour, self.centre, squares = (
            sums[name] / self.voxels[:, None] for name in ("light", "place", "place_square")
        )
        self.axis, variances = principal_axes(self.centre, squares)
        self.extent = np.sqrt(variances + 1 / 12)  # (n, 3) deviations of position, rising
        self.dye, self.brightness = unit(self.colour), log_brightness(self.colour)

    @cached_property
    def hue(self) -> np.ndarray:
        """(n, c) points whose distances say how far colours differ, whatever their brightness."""
        return hues(self.colour)

    @cached_property
    def half(self) -> np.ndarray:
        """(n, 3) from the centre to where the rod's rounded end begins."""
        return self.axis * np.sqrt(3 * (self.extent[:, 2:] ** 2 - self.extent[:, 1:2] ** 2))

    def gaps(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where rows `a` and `b` come nearest: the (m, 3) step between them, the gap between
        their surfaces, and how far out along each that is, from 0 to 1."""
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
        """How far the colours of rows `a` and `b` differ, in a way that is the same for both."""
        return {
            "hue": np.log(lengths(self.hue[a] - self.hue[b]) / tolerance + 0.003),
            "dye": np.log(lengths(self.dye[a] - self.dye[b]) / tolerance + 0.005),
            "brightness": np.log(abs(self.brightness[a] - self.brightness[b]) / tolerance + 0.02),
        }

    def against(self, own: np.ndarray, other: np.ndarray) -> Evidence:
        """How much brighter rows `own` are, and what share of them could be the others' light."""
        ratios = (self.dye[own] + 0.03) / (self.dye[other] + 0.03)
        brighter = self.brightness[own] - self.brightness[other]
        return {"brighter": brighter, "holds": np.minimum.reduce(list(ratios.T))}


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The (n,) scalar products of the rows of two (n, k) arrays."""
    return np.asarray(np.einsum("ij,ij->i", a, b))


def lengths(vectors: np.ndarray) -> np.ndarray:
    """The (n,) lengths of (n, k) vectors."""
    return np.sqrt(dots(vectors, vectors))
