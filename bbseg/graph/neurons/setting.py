"""What is known of the whole stack before any supervoxels are joined."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from bbseg.config import Clustering
from bbseg.graph.colour.spread import Spread, hues, learn_spread, log_brightness, unit
from bbseg.graph.neurons.bulk import Bulk
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.tables import Graph
from bbseg.jit import compiled

PALETTE_COLOURS = 256
# Hues are alike within these distances: nearly the same, and of the same family.
LIKE_HUES = (0.04, 0.12)
# A node is faint if its contrast is under this many times the threshold.
FAINT = 1.5
# A soma has at least this many times the mean bulk.
SOMA = 1.8
# The field is the box that holds all but this share of the neurites at each face.
BEYOND_FIELD = 0.001


@dataclass(frozen=True)
class Setting:
    """Facts of the whole stack, from a sample of its supervoxels."""

    spread: Spread
    fading: np.ndarray  # (c,) change of log light per voxel of depth
    middle: float  # the depth at which fading is undone to
    palette: np.ndarray  # (k, c) hues, each standing for an equal share of the foreground
    specks: np.ndarray  # (k, c) hues of the faint and the lone nodes, likewise
    field: np.ndarray  # (2, 3) corners of the box in which there are neurites
    voxels: float  # of all the foreground
    traits: np.ndarray  # the values of TRAITS
    how: Clustering

    @classmethod
    def of(cls, table: dict[str, Any], how: Clustering) -> "Setting":
        values = {name: column[()] for name, column in table.items()}
        return cls(Spread(*values.pop("spread").tolist()), **values, how=how)

    def table(self) -> dict[str, np.ndarray]:
        values = vars(self) | {"spread": astuple(self.spread)}
        return {name: np.asarray(value) for name, value in values.items() if name != "how"}

    @property
    def evidence(self) -> Evidence:
        return {f"stack_{name}": value for name, value in zip(TRAITS, self.traits, strict=True)}


TRAITS = (
    "channels", "hue_spread", "brightness_step", "brightness_range", "repeats", "dark_dyes",
    "cut_by_field", "specks", "typical_thickness", "somata", "packed",
)  # fmt: skip


def learn_setting(graph: Graph, voxels: float, packed: bool, how: Clustering) -> Setting:
    """From a sample, not empty, of a stack with so many `voxels` of foreground. No fading yet."""
    least = min(how.reliable_voxels, np.quantile(graph.voxels, 0.9))
    fading, middle = np.zeros(graph.light.shape[1]), graph.place[:, 0].sum() / graph.voxels.sum()
    spread, (axes, variances) = learn_spread(graph, least), graph.axes
    touching = graph.edges[graph.contact > 0]
    neighbours = np.bincount(touching.ravel(), minlength=len(graph))
    # Specks of debris touch nothing, and are round.
    faint = graph.contrast < FAINT * graph.voxels
    neurite = (
        (graph.voxels >= least)
        & ~faint
        & ((neighbours > 1) | (variances[:, 2] > 4 * variances[:, 1]))
    )
    rows = np.flatnonzero(neurite if neurite.any() else graph.voxels >= least)
    mass = graph.voxels[rows]

    hue = hues(graph.colours)
    chosen = rows[_palette(hue[rows], mass)]
    speck_mass = graph.voxels * ((neighbours == 0) + 0.3 * faint + 1e-3)
    half = np.abs(axes[rows]) * np.sqrt(3 * variances[rows, 2:])
    ends = (
        (graph.centres[rows] - half, BEYOND_FIELD),
        (graph.centres[rows] + half, 1 - BEYOND_FIELD),
    )
    field = np.array([np.quantile(*end, 0, weights=mass, method="inverted_cdf") for end in ends])

    large = touching[(graph.voxels[touching] >= least).all(axis=1)]
    brightness, dyes = log_brightness(graph.colours), unit(graph.colours[chosen])
    steps = np.abs(np.diff(brightness[large], axis=1)) if len(large) else np.array([0.2])
    leaving = depth_in(field, graph.centres[rows], half) < 2
    bulk = Bulk.of(graph).filled[rows]
    traits = (
        np.log(graph.light.shape[1]),
        np.log(spread.hue),
        np.log(np.quantile(steps, 0.35) + 0.005),
        brightness[rows].std(),
        np.log(palette_shares(hue[chosen], hue[chosen])[:, 1].mean()),
        (dyes < 0.15).mean(),
        np.log(np.average(leaving, weights=mass) + 0.005),
        np.log(speck_mass.sum() / graph.voxels.sum() + 0.005),
        np.log(np.median(variances[rows, 0]) + 0.1),
        np.log(np.average(bulk > SOMA * np.average(bulk, weights=mass), weights=mass) + 0.005),
        packed,
    )
    specks = hue[_palette(hue, speck_mass)]
    return Setting(
        spread, fading, middle, hue[chosen], specks, field, voxels, np.array(traits, float), how
    )


def _palette(hue: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Rows that stand for equal masses; by colour, so that the nodes' order does not matter."""
    order = np.argsort(hue @ 0.37 ** np.arange(hue.shape[1]), kind="stable")
    shares = (np.arange(PALETTE_COLOURS) + 0.5) / PALETTE_COLOURS * mass.sum()
    return np.asarray(order[np.searchsorted(mass[order].cumsum(), shares)])


def depth_in(field: np.ndarray, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(centres - half - field[0], field[1] - centres - half).min(axis=1))


def palette_shares(hue: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """(n, 2) shares of the palette that are like each hue, for both of LIKE_HUES."""
    shares = _palette_shares(*(np.ascontiguousarray(each, np.float32) for each in (hue, palette.T)))
    return np.asarray(shares + np.float32(0.5 / len(palette)))


@compiled()
def _palette_shares(hue: np.ndarray, palette: np.ndarray) -> np.ndarray:
    shares, squared = np.empty((len(hue), 2), np.float32), np.empty(palette.shape[1], np.float32)
    for n in range(len(hue)):
        squared[:] = 0
        for c in range(len(palette)):
            for k in range(len(squared)):
                squared[k] += (hue[n, c] - palette[c, k]) ** 2
        for kind, radius in enumerate(LIKE_HUES):
            # Whole numbers add up to the same in any order, and so in any processor's vectors.
            total, scale = np.int32(0), np.float32(2**14 / radius**2)
            for k in range(len(squared)):
                total += np.int32(max(np.float32(2**16) - squared[k] * scale, np.float32(0)))
            shares[n, kind] = total / 2**16 / len(squared)
    return shares
