"""What is known of the whole stack, and of each supervoxel, before any are joined."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bbseg.config import Clustering
from bbseg.graph.colour.fading import fading_rates, unfaded
from bbseg.graph.colour.spread import Spread, hues, learn_spread, log_brightness, unit
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.tables import Graph
from bbseg.kernels.groups import sums

PALETTE_COLOURS = 256
# Hues are alike within these distances: nearly the same, and of the same family.
LIKE_HUES = (0.04, 0.12)
# A node is faint if its contrast is under this many times the threshold.
FAINT = 1.5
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

    @classmethod
    def of(cls, table: dict[str, Any]) -> "Setting":
        values = {name: column[()] for name, column in table.items()}
        return cls(Spread(*values.pop("spread").tolist()), **values)

    def table(self) -> dict[str, np.ndarray]:
        values = vars(self) | {"spread": astuple(self.spread)}
        return {name: np.asarray(value) for name, value in values.items()}


TRAITS = (
    "channels", "hue_spread", "brightness_step", "brightness_range", "repeats", "dark_dyes",
    "cut_by_field", "specks", "typical_thickness", "packed",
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
    leaving = _depth_in(field, graph.centres[rows], half) < 2
    traits = (
        np.log(graph.light.shape[1]),
        np.log(spread.hue),
        np.log(np.quantile(steps, 0.35) + 0.005),
        brightness[rows].std(),
        np.log(_shares(hue[chosen], hue[chosen])[:, 1].mean()),
        (dyes < 0.15).mean(),
        np.log(np.average(leaving, weights=mass) + 0.005),
        np.log(speck_mass.sum() / graph.voxels.sum() + 0.005),
        np.log(np.median(variances[rows, 0]) + 0.1),
        packed,
    )
    specks = hue[_palette(hue, speck_mass)]
    return Setting(
        spread, fading, middle, hue[chosen], specks, field, voxels, np.array(traits, float)
    )


def _palette(hue: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Rows that stand for equal masses; by colour, so that the nodes' order does not matter."""
    order = np.argsort(hue @ 0.37 ** np.arange(hue.shape[1]), kind="stable")
    shares = (np.arange(PALETTE_COLOURS) + 0.5) / PALETTE_COLOURS * mass.sum()
    return np.asarray(order[np.searchsorted(mass[order].cumsum(), shares)])


def _depth_in(field: np.ndarray, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(centres - half - field[0], field[1] - centres - half).min(axis=1))


def _shares(hue: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """(n, 2) shares of the palette that are like each hue, for both of LIKE_HUES."""
    shares = np.empty((len(hue), len(LIKE_HUES)), np.float32)
    palette = palette.astype(np.float32)
    for first in range(0, len(hue), 4096):
        part = hue[first : first + 4096].astype(np.float32)
        squared = (part**2).sum(1)[:, None] + (palette**2).sum(1) - 2 * part @ palette.T
        for k, radius in enumerate(LIKE_HUES):
            shares[first : first + 4096, k] = (1 - squared / (2 * radius) ** 2).clip(0).mean(1)
    return shares + 0.5 / len(palette)


@dataclass(frozen=True)
class Shapes:
    """Nodes as rods of light. Places are in voxel sides."""

    voxels: np.ndarray
    colour: np.ndarray  # (n, c)
    centre: np.ndarray  # (n, 3)
    axis: np.ndarray  # (n, 3) unit vectors
    extent: np.ndarray  # (n, 3) deviations of position, rising

    @classmethod
    def of(cls, graph: Graph) -> "Shapes":
        axis, variances = graph.axes
        columns = graph.voxels, graph.colours, graph.centres, axis, np.sqrt(variances + 1 / 12)
        return cls(*(column.astype(np.float32) for column in columns))

    @cached_property
    def hue(self) -> np.ndarray:
        return hues(self.colour).astype(np.float32)

    @cached_property
    def dye(self) -> np.ndarray:
        return unit(self.colour)

    @cached_property
    def brightness(self) -> np.ndarray:
        return log_brightness(self.colour)

    @cached_property
    def half(self) -> np.ndarray:
        """From the centre to where the rod's rounded end begins."""
        length = np.sqrt(3 * (self.extent[:, 2] ** 2 - self.extent[:, 1] ** 2).clip(0))
        return np.asarray(self.axis * length[:, None])


@dataclass(frozen=True)
class Tissue:
    """Supervoxels with their fading undone, in their setting."""

    graph: Graph
    setting: Setting
    how: Clustering

    @classmethod
    def of(cls, graph: Graph, setting: Setting, how: Clustering) -> "Tissue":
        return cls(unfaded(graph, setting.fading, setting.middle), setting, how)

    def with_fading(self, pieces: np.ndarray) -> "Tissue":
        """Measure the fading and undo it. Supervoxels are too short for that: a shift between
        channels tints their ends as much."""
        rates = fading_rates(self.graph.contracted(pieces), 4 * self.how.reliable_voxels)
        setting = replace(self.setting, fading=rates * self.how.correct_fading)
        return Tissue.of(self.graph, setting, self.how)

    def __len__(self) -> int:
        return len(self.graph)

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes.of(self.graph)

    @cached_property
    def commonness(self) -> np.ndarray:
        """(n, 2) logarithms of the share of the stack that has each node's colour."""
        return np.log(_shares(self.shapes.hue, self.setting.palette))

    @cached_property
    def speck_like(self) -> np.ndarray:
        """The log odds that each node's colour is that of debris or tissue, and not of neurites."""
        among_specks = np.log(_shares(self.shapes.hue, self.setting.specks)[:, 0])
        share = self.setting.traits[TRAITS.index("specks")]
        return np.asarray(among_specks + np.float32(share) - self.commonness[:, 0])

    @cached_property
    def depth(self) -> np.ndarray:
        """How far each node is from leaving the field."""
        shapes = self.shapes
        half = np.abs(shapes.axis) * 3**0.5 * shapes.extent[:, 2:]
        return _depth_in(self.setting.field, shapes.centre, half).clip(0).astype(np.float32)

    @cached_property
    def contrast(self) -> np.ndarray:
        """The logarithm of each node's contrast over the threshold."""
        return np.log(self.graph.contrast / self.graph.voxels).astype(np.float32)

    @cached_property
    def contact(self) -> np.ndarray:
        """Each node's contact with all others."""
        graph = self.graph
        return sums(graph.edges.ravel(), np.repeat(graph.contact, 2), len(graph)).astype(np.float32)

    @property
    def traits(self) -> Evidence:
        return {f"stack_{n}": v for n, v in zip(TRAITS, self.setting.traits, strict=True)}


def colour_evidence(
    a: Shapes, b: Shapes, i: np.ndarray, j: np.ndarray, tolerance: float
) -> Evidence:
    """How the colours of rows `i` of `a` and rows `j` of `b` compare."""
    return {
        "hue": np.log(distances(a.hue[i], b.hue[j]) / tolerance + 0.003),
        "dye": np.log(distances(a.dye[i], b.dye[j]) / tolerance + 0.005),
        "a_holds": holds(a.dye[i], b.dye[j]),
        "b_holds": holds(b.dye[j], a.dye[i]),
        "brighter": (brighter := a.brightness[i] - b.brightness[j]),
        "brightness": np.log(np.abs(brighter) / tolerance + 0.02),
    }


def holds(blend: np.ndarray, dye: np.ndarray) -> np.ndarray:
    """The share of each unit-length `blend` that could be the light of `dye`."""
    ratios = (blend + 0.03) / (dye + 0.03)
    return np.asarray(np.minimum.reduce(list(ratios.T)))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    apart = a - b
    return np.sqrt(dots(apart, apart))


def prefixed(prefix: str, evidence: Evidence) -> Evidence:
    return {f"{prefix}_{name}": column for name, column in evidence.items()}
