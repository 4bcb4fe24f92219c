"""What is known of the whole stack: its colours, its field, and the traits of its tissue."""

from dataclasses import astuple, dataclass

import numpy as np

from bbseg.config import Clustering
from bbseg.fibres.network import Evidence
from bbseg.fibres.rods import Rods, rod_sums
from bbseg.graph.colour.fading import fading_rates, unfaded
from bbseg.graph.colour.spread import Spread, learn_spread, like_sums
from bbseg.graph.spectral.partitions import components_of
from bbseg.graph.tables import Graph
from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import sums
from bbseg.sizes import Sizes

# Hues are counted in cells of this side, of which the fullest so many are kept.
HUE_CELL, PALETTE_CELLS = 0.025, 1024
# Hues within these distances are nearly the same, and of the same family.
SAME_HUE, HUE_FAMILY = 0.08, 0.24
# A supervoxel is faint if its contrast is under this many times the threshold.
FAINT = 1.5
# The field is the box that holds all but this share of the neurites at each face.
BEYOND_FIELD = 0.001
# If less than this share of the neurites lies at its faces, it hardly cuts them.
HARDLY_CUT = 0.06
# A colour is as rare as it is within a cube of this side, however large the stack.
VIEW = 600.0
MANY_SOMATA = 10
# Fading is measured in runs of so many reliable sizes, whose steps in colour cost less than this.
FADING_SIZES, FADING_COST = 4, 1.5
RANKS = np.linspace(0.02, 0.98, 13)
TRAITS = (
    "channels", "hue_spread", "brightness_step", "repeats", "cut_by_field", "specks", "somata",
    "somata_repeat", "greyness", "packed",
)  # fmt: skip


@dataclass(frozen=True)
class Statistics:
    spread: Spread
    fading: np.ndarray  # (c,) change of log light per unit of depth
    middle: float  # the depth to which fading is undone
    palette: np.ndarray  # (k, c) hues
    amounts: np.ndarray  # (k, 3) of each: its share of the neurites, of the specks, and its somata
    field: np.ndarray  # (2, 3) corners of the box in which there are neurites
    voxels: float  # of the foreground within one VIEW
    traits: np.ndarray  # the values of TRAITS
    contrasts: np.ndarray  # of the neurites, as logarithms, at each of RANKS
    how: Clustering
    sizes: Sizes
    body: float = 0.0  # the voxels of a usual cell body, if the stack shows nothing else

    @classmethod
    def of(cls, table: Columns, how: Clustering, sizes: Sizes) -> "Statistics":
        """From a stored `table`, and the settings, which are not part of it."""
        values = {name: column[()] for name, column in table.items()}
        return cls(Spread(*values.pop("spread").tolist()), **values, how=how, sizes=sizes)  # type: ignore[arg-type]

    def table(self) -> Columns:
        """What is stored."""
        values = vars(self) | {"spread": astuple(self.spread)}
        return {name: np.asarray(v) for name, v in values.items() if name not in ("how", "sizes")}

    def rank(self, contrast: np.ndarray) -> np.ndarray:
        """The share of the neurites whose contrast is under each of these logarithms."""
        return np.asarray(np.interp(contrast, self.contrasts, RANKS))

    @property
    def evidence(self) -> Evidence:
        """One value for each of TRAITS."""
        return {f"stack_{name}": value for name, value in zip(TRAITS, self.traits, strict=True)}


def measure_statistics(
    graph: Graph, voxels: float, packed: bool, how: Clustering, sizes: Sizes
) -> Statistics:
    """From a sample, not empty, of the supervoxels of a stack with so many `voxels` of foreground.

    `packed` says whether cell bodies fill the tissue.
    """
    least = min(sizes.reliable_voxels, np.quantile(graph.voxels, 0.9))
    spread, touching = learn_spread(graph, least), graph.edges[graph.contact > 0]
    fading, middle = np.zeros(graph.light.shape[1]), graph.place[:, 0].sum() / graph.voxels.sum()
    if how.correct_fading:
        steady = touching[spread.costs(graph, touching) < FADING_COST]
        runs = graph.contracted(components_of(steady.T, len(graph)))
        fading = fading_rates(runs.among(np.flatnonzero(runs.voxels >= FADING_SIZES * least)))
    rods = Rods(rod_sums(unfaded(graph, fading, middle), graph.voxels))

    # Specks of debris touch nothing, and are round or faint.
    neighbours = np.bincount(touching.ravel(), minlength=len(graph))
    faint, long = graph.contrast < FAINT * graph.voxels, rods.extent[:, 2] > 2 * rods.extent[:, 1]
    # A soma weighs no more than a bit of neurite, or it would be most of its colour.
    size = np.minimum(graph.voxels, 10 * sizes.reliable_voxels)
    mass = size * ((graph.voxels >= least) * ~faint * ((neighbours > 1) | long) + 1e-4)
    specks = size * ((neighbours == 0) + 0.3 * faint + 1e-3)
    amounts = np.column_stack([mass / mass.sum(), specks / mass.sum(), graph.soma])
    cells = np.unique(np.rint(rods.hue / HUE_CELL), axis=0, return_inverse=True)[1].ravel()
    totals, weights = sums(cells, amounts, len(graph)), amounts @ [1, 1, 0.01]
    held = sums(cells, weights, len(graph))
    kept = np.argsort(-held, kind="stable")[: min(PALETTE_CELLS, cells.max() + 1)]
    palette = sums(cells, rods.hue * weights[:, None], len(graph))[kept] / held[kept, None]
    amounts = totals[kept]

    ends = (
        (rods.centre - abs(rods.half), BEYOND_FIELD),
        (rods.centre + abs(rods.half), 1 - BEYOND_FIELD),
    )
    field = np.array([np.quantile(*end, 0, weights=mass, method="inverted_cdf") for end in ends])
    large = touching[(graph.voxels[touching] >= least).all(axis=1)]
    steps = np.abs(np.diff(rods.brightness[large], axis=1)) if len(large) else np.array([0.2])
    alike, somata = like_sums(palette, palette, amounts, HUE_FAMILY), amounts[:, 2]
    traits = (
        np.log(graph.light.shape[1]),
        np.log(spread.hue),
        np.log(np.quantile(steps, 0.35) + 0.005),
        np.log(alike[:, 0] @ amounts[:, 0] + 1e-3),
        np.log(np.average(depth_in(field, rods) < 2, weights=mass).clip(HARDLY_CUT)),
        np.log(specks.sum() / size.sum() + 0.005),
        np.log1p(min(somata.sum(), MANY_SOMATA)),
        # The share of the somata that have the colour of another, from a half if there are few.
        ((alike[:, 2] - 1).clip(0, 1) @ somata + 0.5) / (somata.sum() + 1),
        np.average(rods.greyness, weights=mass),
        packed,
    )
    voxels *= np.prod(VIEW / np.maximum(field[1] - field[0], VIEW))
    values = np.array(traits, float)
    # Cable counts here, and not volume, or thick bright neurites would seem the rule.
    logs, cable = np.log(graph.contrast / graph.voxels + 1e-3), (graph.voxels >= least / 4) + 1e-4
    contrasts = np.quantile(logs, RANKS, weights=cable, method="inverted_cdf")
    facts = spread, fading, middle, palette, amounts, field, voxels, values, contrasts
    return Statistics(*facts, how, sizes)


def depth_in(field: np.ndarray, rods: Rods) -> np.ndarray:
    """The (n,) lengths by which the rods stay inside a `field` with these (2, 3) corners."""
    inside = np.minimum(rods.centre - field[0], field[1] - rods.centre) - np.abs(rods.half)
    return np.asarray(inside.min(axis=1).clip(0))
