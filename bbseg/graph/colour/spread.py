"""Colour distances in units of how much colour varies within one neuron, learned from the stack."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bbseg.graph.tables import Graph
from bbseg.jit import compiled
from bbseg.kernels.groups import best_rows

# Hues are square roots, which evens out shot noise; this much white keeps dark channels calm.
WHITE = 0.1
# The spread of hue within a neuron, per dimension, for stacks that cannot teach it.
USUAL_SPREAD = 0.02
# No stack is trusted to hold hue, or the log of brightness, steadier than this.
LEAST_SPREAD = 0.003
FEWEST_PAIRS = 8
# A denoised voxel strays this many times as far as a typical supervoxel.
VOXEL_SPREAD = 3.0
# Brightness counts if it varies this much less within neurons than among them.
BRIGHTNESS_CUE = 0.4
BRIGHTNESS_CAUTION = 1.5


def unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / _norms(vectors)[..., None])


def _norms(vectors: np.ndarray) -> np.ndarray:
    """Along the last axis, and never 0. A column at a time is several times as fast."""
    return np.asarray(np.sqrt(sum(np.square(np.moveaxis(vectors, -1, 0)))).clip(1e-12))


def squared_distances(points: np.ndarray, rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
    total = np.zeros(len(rows))
    # A column at a time: there are many pairs, and this is the graph's peak of memory.
    for column in points.T:
        total += (column[rows] - column[other_rows]) ** 2
    return total


def hues(colours: np.ndarray) -> np.ndarray:
    # Each of many channels is a small part of a unit vector; this keeps the constants valid.
    scale = np.sqrt(max(colours.shape[-1] / 4, 1))
    return scale * unit(np.sqrt(scale * unit(colours).clip(0) + WHITE))


def like_sums(
    hue: np.ndarray, palette: np.ndarray, amounts: np.ndarray, radius: float
) -> np.ndarray:
    """For each of (n, c) hues, the sums of the (k, w) `amounts` of the (k, c) `palette`'s hues.

    Each counts by its likeness, which falls from 1 to 0 at a distance of `radius`.
    """
    arrays = (hue / radius, palette.T / radius, amounts.T)
    return np.asarray(
        _like_sums(*(np.ascontiguousarray(each, np.float32) for each in arrays)), float
    )


@compiled(fastmath=True)
def _like_sums(hue: np.ndarray, palette: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    found = np.empty((len(hue), len(amounts)), np.float32)
    likeness, zero = np.empty(palette.shape[1], np.float32), np.float32(0)
    for n in range(len(hue)):
        likeness[:] = 1
        for c in range(len(palette)):
            own = hue[n, c]
            for k in range(len(likeness)):
                step = own - palette[c, k]
                likeness[k] -= step * step
        for w in range(len(amounts)):
            total = zero
            for k in range(len(likeness)):
                total += max(likeness[k], zero) * amounts[w, k]
            found[n, w] = total
    return found


def log_brightness(colours: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(_norms(colours)))


@dataclass(frozen=True)
class Spread:
    """How far touching nodes of one neuron stray from its colour, at a typical size and intensity.

    `brightness` is infinite where it varies too much along a neuron to tell neurons apart.
    """

    hue: float
    brightness: float
    voxels: float
    intensity: float

    def features(self, colours: np.ndarray) -> np.ndarray:
        """(n, c + 1) coordinates in which a typical node strays by 1 along each axis."""
        return np.column_stack(
            [hues(colours) / self.hue, log_brightness(colours) / self.brightness]
        )

    def of_voxels(self) -> "Spread":
        """The spread of single denoised voxels."""
        return replace(self, hue=VOXEL_SPREAD * self.hue, brightness=VOXEL_SPREAD * self.brightness)

    def variances(self, graph: Graph) -> np.ndarray:
        """How much further than a typical node each one strays, squared: small and dim ones do."""
        dimness = (self.intensity / np.linalg.norm(graph.colours, axis=1).clip(1e-12)).clip(max=8)
        by_size = 0.25 + 0.75 * (self.voxels / graph.voxels) ** 0.7
        return np.asarray(by_size * (0.75 + 0.25 * dimness))

    def dimensions(self, channels: int) -> float:
        """A single one counts for more, since nothing averages out its chance strays."""
        return max(channels - 1 + int(np.isfinite(self.brightness)), 1.5)

    def costs(self, graph: Graph, pairs: np.ndarray) -> np.ndarray:
        """Squared colour distance per dimension over its variance: about 1 within a neuron."""
        features, variances = self.features(graph.colours), self.variances(graph)
        squared = squared_distances(features, *pairs.T)
        return np.asarray(squared / variances[pairs].sum(1) / self.dimensions(graph.light.shape[1]))


def learn_spread(graph: Graph, least_voxels: float) -> Spread:
    """Measure the spread on touching nodes of at least `least_voxels`.

    Many that touch belong to different neurons, so each is compared with its likest neighbour.
    """
    large = graph.voxels >= least_voxels
    usual = Spread(USUAL_SPREAD, np.inf, least_voxels, 1)
    if large.any():
        intensity = np.median(np.linalg.norm(graph.colours[large], axis=1))
        usual = replace(usual, voxels=np.median(graph.voxels[large]), intensity=intensity)
    pairs = graph.edges[large[graph.edges].all(axis=1)]
    channels = graph.light.shape[1]
    if len(pairs) < FEWEST_PAIRS or channels == 1:
        return usual
    variance = usual.variances(graph)[pairs].sum(axis=1)
    hue, brightness = hues(graph.colours), log_brightness(graph.colours)
    hue_steps = squared_distances(hue, *pairs.T) / variance
    likest = best_rows(pairs.T.ravel(), -np.tile(hue_steps, 2)) % len(pairs)
    # A node along a neurite has two neighbours of its own neuron: this is the lesser's median.
    hue_variance = np.median(hue_steps[likest]) / special.chdtri(channels - 1, 0.5**0.5)
    steps = (brightness[pairs[:, 0]] - brightness[pairs[:, 1]]) ** 2 / variance
    return _spread(hue_variance, steps[likest], graph.colours[large], usual)


def _spread(hue_variance: float, steps: np.ndarray, colours: np.ndarray, old: Spread) -> Spread:
    """`steps` are squared differences of log brightness within neurons, among these `colours`."""
    within = max(float(np.sqrt(np.median(steps) / special.chdtri(1, 0.5))), LEAST_SPREAD)
    telling = within < BRIGHTNESS_CUE * log_brightness(colours).std()
    hue = max(float(np.sqrt(hue_variance)), LEAST_SPREAD)
    return replace(old, hue=hue, brightness=BRIGHTNESS_CAUTION * within if telling else np.inf)
