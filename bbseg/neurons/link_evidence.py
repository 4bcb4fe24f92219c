"""What speaks for and against a link: colour, direction, thickness and the light between."""

import numpy as np

from bbseg.graph.colour.spread import unit
from bbseg.kernels.columns import Columns
from bbseg.kernels.vectors import dots, lengths
from bbseg.neurons.links import Stretches
from bbseg.neurons.network import Evidence, two_sides
from bbseg.neurons.pieces import Pieces
from bbseg.neurons.rods import Rods
from bbseg.neurons.statistics import Statistics


def link_evidence(
    single: Pieces, stretches: Stretches, sizes: np.ndarray, links: Columns, stats: Statistics
) -> tuple[Evidence, Columns]:
    """The evidence on each link, and the columns that are stored with it.

    `links` has the (m, 2) `pairs` of `single` supervoxels, a graph's `contact` and `neck`, and
    whether a neurite's light was `followed` between them. `sizes` are the voxels of each
    supervoxel's piece.
    """
    rods, around, outward, (a, b) = single.rods, stretches.rods, stretches.outward, links["pairs"].T
    step, gap, *outs = rods.gaps(a, b)
    apart, far_apart = rods.centre[b] - rods.centre[a], around.centre[b] - around.centre[a]
    heading, contact, sides = unit(apart), links["contact"], []
    for own, other, out, sign in ((a, b, outs[0], 1), (b, a, outs[1], -1)):
        offset = rods.centre[other] - around.centre[own]
        aside = offset - around.axis[own] * dots(offset, around.axis[own])[:, None]
        side = {
            **_form(rods, single.table, own, other, heading, ("uneven", "crowded", "in_soma")),
            "points": np.abs(dots(rods.axis[own], unit(step))),
            "end": out,
            "neck": links["neck"] / contact.clip(1) / np.exp(rods.brightness[own]),
            "depth": np.log1p(-single.table["most_shallow"][own].clip(-20)),
            "piece": np.log(sizes[own]),
            "tip": lengths(outward[own]) / around.extent[own, 2],
            "towards": sign * dots(outward[own], heading) / around.extent[own, 2],
            "aside": np.log1p(lengths(aside)),
            "odd": np.log(lengths(rods.hue[own] - around.hue[own]) + 0.01),
            "fades": rods.brightness[own] - around.brightness[own],
        }
        names = ("common", "family", "speck_like", "flux")
        behind = _form(around, stretches.table, own, other, unit(far_apart), names)
        sides.append(side | {f"stretch_{name}": column for name, column in behind.items()})
    colours = around.colours_apart(a, b, stats.how.tolerance)
    evidence: Evidence = {
        "gap": np.arcsinh(gap / 2),
        "contact": np.log1p(contact),
        "followed": links["followed"],
        "along_z": np.abs(heading[:, 0]),
        "apart": np.log1p(lengths(apart)),
        "stretch_apart": np.log1p(lengths(far_apart)),
        "stretch_parallel": np.abs(dots(around.axis[a], around.axis[b])),
        **rods.colours_apart(a, b, stats.how.tolerance),
        **{f"stretch_{name}": column for name, column in colours.items()},
        **two_sides(sides, np.log(around.voxels[b] / around.voxels[a])),
        **stats.evidence,
    }
    # A branch starts at a tip, and a break has two. At a crossing, both neurites pass on.
    ends = [np.where(s["piece"] > s["voxels"] + 0.3, s["towards"], s["end"]) for s in sides]
    stored = {
        "gap": gap,
        "contact": contact,
        "followed": links["followed"],
        "size": np.minimum(rods.voxels[a], rods.voxels[b]),
        "tip": np.maximum(*ends),
        "both_tips": np.minimum(*ends),
        "parallel": evidence["stretch_parallel"],
        "local_hue": colours["hue"],
        "flux": np.minimum(sides[0]["stretch_flux"], sides[1]["stretch_flux"]),
        "neck": np.minimum(sides[0]["neck"], sides[1]["neck"]),
        "ways": sides[0]["stretch_ways"] + sides[1]["stretch_ways"],
    }
    return evidence, {name: np.asarray(column, np.float32) for name, column in stored.items()}


def _form(
    rods: Rods,
    table: Columns,
    own: np.ndarray,
    other: np.ndarray,
    heading: np.ndarray,
    means: tuple[str, ...],
) -> Evidence:
    thin, wide, long = np.log(rods.extent[own]).T
    return {
        "voxels": np.log(rods.voxels[own]),
        "thin": thin,
        "wide": wide,
        "long": long,
        "aligned": np.abs(dots(rods.axis[own], heading)),
        **rods.against(own, other),
        **{name: table[name][own] / rods.voxels[own] for name in ("contrast", "ways", *means)},
    }
