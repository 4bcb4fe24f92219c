"""What speaks for and against a link: colour, direction, thickness and what lies in the gap."""

import numpy as np

from bbseg.graph.colour.spread import unit
from bbseg.graph.neurons.links import Stretches, straight_ahead
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.neurons.tissue import (
    Shapes,
    Tissue,
    colour_evidence,
    distances,
    dots,
    holds,
    prefixed,
)


def link_evidence(
    tissue: Tissue,
    links: np.ndarray,
    nearest: tuple[np.ndarray, ...],
    contact: np.ndarray,
    neck: np.ndarray,
) -> Evidence:
    """From the two supervoxels of each link, their `nearest_points`, and what they touch."""
    shapes, (a, b) = tissue.shapes, links.T
    step, gap, out_a, out_b = nearest
    apart = shapes.centre[b] - shapes.centre[a]
    heading, step = unit(apart), unit(step)
    evidence: Evidence = {
        "gap": np.arcsinh(gap / 2),
        "apart": np.log(np.sqrt(dots(apart, apart)) + 1),
        "parallel": np.abs(dots(shapes.axis[a], shapes.axis[b])),
        "along_z": np.abs(heading[:, 0]),
        "touching": contact > 0,
        "contact": np.log1p(contact),
        "common": tissue.commonness[b, 0],
        "family": tissue.commonness[b, 1],
        "purity": shapes.dye[b].max(axis=1),
        "depth": np.log1p(np.maximum(tissue.depth[a], tissue.depth[b]).clip(max=20)),
        **colour_evidence(shapes, shapes, a, b, tissue.how.tolerance),
        **tissue.setting.evidence,
    }
    for side, own, other, out in (("a", a, b, out_a), ("b", b, a, out_b)):
        third, cosine = straight_ahead(tissue, own, other)
        intensity = np.exp(shapes.brightness[own])
        columns = {
            **_rod(shapes, own, heading),
            "points": np.abs(dots(shapes.axis[own], step)),
            "end": out,
            "contrast": tissue.contrast[own],
            "speck_like": tissue.speck_like[own],
            "uneven": distances(tissue.graph.high[own], tissue.graph.low[own]) / intensity,
            "neck": neck / contact.clip(1) / intensity,
            "share": contact / (tissue.contact[own] + 1),
            "crowded": np.log1p(tissue.contact[own] / shapes.voxels[own]),
            # A neurite that runs into a crossing or a bundle lends that its light.
            "third_ahead": cosine,
            "third_holds": holds(shapes.dye[third], shapes.dye[own]),
            "third_holds_other": holds(shapes.dye[third], shapes.dye[other]),
            "third_hue": np.log(distances(shapes.hue[third], shapes.hue[own]) + 0.01),
            "third_brighter": shapes.brightness[third] - shapes.brightness[own],
        }
        evidence |= prefixed(side, columns)
    return evidence


def stretch_evidence(
    tissue: Tissue, links: np.ndarray, stretches: Stretches, sizes: np.ndarray, lit: np.ndarray
) -> Evidence:
    """From the stretches of piece behind both ends.

    `sizes` are the voxels of each node's piece. `lit` marks links whose light was followed.
    """
    shapes, around, (a, b) = tissue.shapes, stretches.shapes, links.T
    apart = around.centre[b] - around.centre[a]
    heading, outward = unit(apart), stretches.outward
    evidence: Evidence = {
        "parallel": np.abs(dots(around.axis[a], around.axis[b])),
        "lit": lit,
        "facing": -dots(unit(outward[a]), unit(outward[b])),
        "apart": np.log(np.sqrt(dots(apart, apart)) + 1),
        **colour_evidence(around, around, a, b, tissue.how.tolerance),
    }
    step = unit(shapes.centre[b] - shapes.centre[a])
    for side, own, other, sign in (("a", a, b, 1), ("b", b, a, -1)):
        offset = shapes.centre[other] - around.centre[own]
        aside = offset - around.axis[own] * dots(offset, around.axis[own])[:, None]
        columns = {
            **_rod(around, own, heading),
            "piece": np.log(sizes[own]),
            "tip": np.linalg.norm(outward[own], axis=1) / around.extent[own, 2],
            "towards": sign * dots(outward[own], step) / around.extent[own, 2],
            "aside": np.log1p(np.sqrt(dots(aside, aside))),
            "odd": np.log(distances(shapes.hue[own], around.hue[own]) + 0.01),
            "fades": shapes.brightness[own] - around.brightness[own],
        }
        evidence |= prefixed(side, columns)
    return prefixed("stretch", evidence)


def _rod(shapes: Shapes, rows: np.ndarray, heading: np.ndarray) -> Evidence:
    thin, wide, long = np.log(shapes.extent[rows]).T
    aligned = np.abs(dots(shapes.axis[rows], heading))
    return {
        "voxels": np.log(shapes.voxels[rows]),
        "thin": thin,
        "wide": wide,
        "long": long,
        "aligned": aligned,
    }
