"""Stacks of cell bodies alone, which have no centre lines. Each is a round lump of one colour."""

import numpy as np

from bbseg.fibres.rods import ball_radius
from bbseg.graph.agglomeration import agglomerate
from bbseg.graph.colour.spread import unit
from bbseg.graph.tables import AXIS_PAIRS, Graph
from bbseg.kernels.vectors import lengths

# Two lumps are one cell if their unit colours are so near, and together they are this round, or
# nearly as round as they were apart. Two balls that touch have 0.46.
LIKE_HUE, ROUND, NEARLY = 0.3, 0.75, 0.97
# A stack is one of cell bodies if it has so many lumps of this roundness. Unless they are packed,
# under this share of them may go on in a like lump, as beads and bits of neurite do, and they
# hold the last share of the voxels.
FEWEST, LEAST_ROUND, GOING_ON, MOSTLY = 20, 0.5, 0.5, 0.7
# Crests run through cells that touch, too. Those are no neurites if a cell is under so many times
# as wide.
WIDTHS = 4.0
# A lump under this share of the usual cell is a rim, or neuropil.
SMALLEST = 0.2


def usual_body(sample: Graph, packed: bool, least_voxels: int, width: float) -> float:
    """The voxels of a usual cell body, or 0 unless this sample shows those and nothing else.

    `width` is that of the crests that were taken for neurites, in voxel sides, or 0.
    """
    lumps = cell_bodies(sample)[0]
    columns = [lumps.voxels, _roundness(lumps.voxels, lumps.voxels * lumps.axes[1].sum(axis=1))]
    weights = lengths(lumps.light)
    voxels, roundness = np.quantile(columns, 0.5, 1, weights=weights, method="inverted_cdf")
    large = lumps.voxels > voxels / 2
    going_on = large[np.unique(lumps.edges[_unlikeness(lumps) < 1])].sum()
    apart = going_on < GOING_ON * large.sum() and voxels >= least_voxels
    apart &= lumps.voxels[large].sum() > MOSTLY * lumps.voxels.sum()
    bare = not width or 2 * ball_radius(voxels) < WIDTHS * width
    many = large.sum() >= FEWEST and roundness > LEAST_ROUND
    return float(voxels * (many and (packed or (apart and bare))))


def cell_bodies(graph: Graph) -> tuple[Graph, np.ndarray]:
    """The graph of the lumps, and each supervoxel's."""

    def cost(graph: Graph) -> np.ndarray:
        squares = graph.place_square[:, AXIS_PAIRS[0] == AXIS_PAIRS[1]].sum(axis=1)
        own = _roundness(graph.voxels, squares - graph.voxels * lengths(graph.centres) ** 2)
        voxels = graph.voxels[graph.edges].sum(axis=1)
        joint = _roundness(voxels, voxels * graph.joint_lengths() ** 2 / 12)
        apart = (own * graph.voxels)[graph.edges].sum(axis=1) / voxels
        fits = (joint > np.minimum(ROUND, NEARLY * apart)) & (
            graph.soma[graph.edges].min(axis=1) == 0
        )
        return np.where(fits, _unlikeness(graph), np.inf)

    return agglomerate(graph, cost, [0.25, 0.5, 1])


def likeness(voxels: np.ndarray, usual: float) -> np.ndarray:
    """The F1 that lumps of these sizes would have with a usual cell, at best."""
    return np.asarray(2 * np.minimum(voxels, usual) / (voxels + usual))


def _unlikeness(graph: Graph) -> np.ndarray:
    apart = lengths(np.subtract(*unit(graph.colours)[graph.edges.T])) / LIKE_HUE
    return np.where(graph.contact > 0, apart, np.inf)


def _roundness(voxels: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The volume over that of a ball with the same sum of squared distances from its centre."""
    return np.asarray(voxels / (4 / 3 * np.pi * (5 / 3 * (scatter / voxels + 1 / 4)) ** 1.5))
