"""What is measured of each supervoxel, as a table whose rows can be summed when they join.

A column whose name starts with `most_` keeps its greatest value instead.
"""

import numpy as np

from bbseg.fibres.rods import Rods, rod_sums
from bbseg.fibres.statistics import HUE_FAMILY, SAME_HUE, Statistics, depth_in
from bbseg.graph.colour.fading import unfaded
from bbseg.graph.colour.spread import hues, like_sums
from bbseg.graph.tables import Graph
from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import sums
from bbseg.kernels.vectors import dots, lengths

# A supervoxel this near to the field's edge leaves the field.
EDGE = 2.5
# No colour counts as a smaller share of the neurites.
RAREST = 0.002
# From this contrast on, more light makes a hue no surer.
CLEAR = 4.0
# Nor do more voxels than this. So a soma or its halo does not outweigh the neurites.
ENOUGH_VOXELS = 100
# The logarithm of the factor within which light is alike.
LIKE_LIGHT = 0.5
# Logarithms. A soma may be any number of voxels wide, so all beyond these count alike.
THICKEST, MOST_FLUX = 2.5, 7.5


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
    trust = graph.contrast.clip(voxels / 2, CLEAR * voxels).clip(max=CLEAR * ENOUGH_VOXELS)
    trust = trust / (1 + crowding / voxels) ** 3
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
        "rank": trust * stats.rank(contrast),
        # The share of the neurites that are about as bright.
        "as_bright": trust
        * (stats.rank(contrast + LIKE_LIGHT) - stats.rank(contrast - LIKE_LIGHT)),
        "hue_square": trust * dots(hue, hue),
        "brightness_square": trust * rods.brightness**2,
        "supervoxels": np.ones(len(graph)),
        "soma_place": graph.soma[:, None] * rods.centre,
        "flux_place": (voxels * flux)[:, None] * rods.centre,
        "most_beyond": np.zeros(len(graph)),  # a region's task raises it for what it sees in part
        "most_shallow": -depth,
        "most_contrast": contrast,
        "most_width": rods.width,
        "most_flux": flux * neurite,
        "most_leaving_flux": flux * neurite * (depth < EDGE),
    }
