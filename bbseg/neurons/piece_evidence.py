"""What speaks for and against joining two pieces: links, colours, forms and roots."""

import numpy as np

from bbseg.fibres.network import Arcs, Evidence, both_ways, reverse
from bbseg.fibres.rods import Rods
from bbseg.fibres.statistics import SAME_HUE, Statistics
from bbseg.graph.colour.spread import unit
from bbseg.kernels.columns import chosen
from bbseg.kernels.vectors import dots, lengths
from bbseg.neurons.pieces import JUNCTION, NO_LINK, Pieces
from bbseg.neurons.roots import soma_shares

MEANS = ("slender", "ways", "crowded", "speck_like", "firm")
# The log of all neurite of a piece's colour over the piece. A hue that drifts seems rarer than it
# is, and more than the second says only that the stack is large.
REST = (-0.3, 2.5)
# So many other somata of a piece's colour are as good as more.
MANY, MANY_LINKS = 2, 8
# Size is no sign of wholeness: one dendrite of a large cell outdoes a whole small one. So all
# pieces beyond so many voxels, or this deviation of position, count as just as large.
LARGE_VOXELS, LONG = 3000, 35
FEW_VOXELS = 5
# This far from the field's edge, a piece has no root there. More would only tell the field's size.
INSIDE = 10
# The logarithm of a supervoxel's width, beyond which it is a body of some kind.
WIDEST = 1.8


def form_of(rods: Rods) -> Evidence:
    """(n,) columns of evidence on each of n pieces by itself: its form, colour and roots."""
    table, voxels = rods.table, rods.voxels
    mean = {name: table[name] / voxels for name in MEANS}
    hue_variance = table["hue_square"] / table["trust"] - dots(rods.hue, rods.hue)
    brightness_variance = table["brightness_square"] / table["trust"] - rods.brightness**2
    return {
        "voxels": np.log(voxels.clip(max=LARGE_VOXELS)),
        "neurite_voxels": np.log((voxels - table["in_soma"]).clip(FEW_VOXELS, LARGE_VOXELS)),
        "long": np.log(rods.extent[:, 2].clip(max=LONG)),
        "slim": np.log(rods.extent[:, 1] / rods.extent[:, 2]),
        **mean,
        "hue_spread": np.log(hue_variance.clip(0) + 1e-5) / 2,
        "drift": np.log(rods.drift + 0.002),
        "brightness_spread": brightness_variance.clip(0) ** 0.5,
        **{name: table[name] / table["trust"] for name in ("rank", "as_bright")},
        "purity": rods.dye.max(axis=1),
        "greyness": rods.greyness,
        # Its roots: somata, whether found as such or only wide, and thick ends at the field's edge.
        "somata": table["soma"].clip(max=3),
        "widest": table["most_width"].clip(max=WIDEST),
        "depth": np.log1p(-table["most_shallow"].clip(-INSIDE)),
        "leaving": np.log1p(table["leaving"] / 20),
        "thickest": table["most_flux"] - table["flux"] / voxels,
        "thickest_leaving": (table["most_leaving_flux"] - table["most_flux"]).clip(-3),
    }


def join_evidence(pieces: Pieces, stats: Statistics) -> Arcs:
    """On all of the pieces' pairs."""
    rods, table, voxels, links = pieces.rods, pieces.table, pieces.voxels, pieces.links
    (a, b), (own, other), common = pieces.pairs.T, both_ways(pieces.pairs), table["common"] / voxels
    shares = soma_shares(pieces)
    alone = form_of(rods) | {
        "rooted": shares.sum(axis=1),
        "common": common,
        "family": table["family"] / voxels,
        "rest": np.clip(common + np.log(stats.voxels / voxels), *REST),
        "other_somata": (table["family_somata"] / voxels - table["soma"]).clip(0, MANY),
    }
    form = {name: np.asarray(column, np.float32) for name, column in alone.items()}
    weight, apart = links["weight"] + 1e-5, rods.centre[b] - rods.centre[a]
    held = np.log((voxels[a] + voxels[b]) / stats.voxels)  # high only where there are few neurons
    shared = {
        "odds": links["most_odds"].clip(NO_LINK),
        "gap": np.arcsinh(-links["most_near"].clip(-80) / 2),
        "chance": np.log(links["chance"].clip(max=MANY_LINKS) + 0.1),
        **{f"junction_{name}": links[name] / weight for name in JUNCTION},
        "apart": np.log(lengths(apart) / rods.extent[[a, b], 2].sum(axis=0) + 0.1).clip(max=1.5),
        "parallel": np.abs(dots(rods.axis[a], rods.axis[b])),
        "held": held.clip(-3.5),
        "contact": np.log1p(links["contact"]),
        "embedded": np.log(links["contact"] / np.minimum(voxels[a], voxels[b]) + 0.01),
        "likely_share": links["likely_contact"] / (links["contact"] + 1),
        "same_soma": dots(shares[a], shares[b]),
        "other_soma": form["rooted"][a] * form["rooted"][b] - dots(shares[a], shares[b]),
        **rods.colours_apart(a, b, stats.how.tolerance),
    }
    # Pieces that no link joins are taken to meet between their centres.
    middle = (rods.centre[a] + rods.centre[b]) / 2
    place = (links["place"] + 1e-5 * middle) / weight[:, None]
    evidence = {
        **{name: np.tile(column, 2) for name, column in shared.items()},
        **chosen(form, own),
        **rods.against(own, other),
        **_bearings(rods, own, np.tile(place, (2, 1))),
        "thicker": (table["flux"] / voxels)[own] - (table["flux"] / voxels)[other],
        "larger": np.log(voxels[own] / voxels[other]).clip(-4, 4),
        **stats.evidence,
    }
    return Arcs(evidence, own)


def _bearings(rods: Rods, own: np.ndarray, junction: np.ndarray) -> Evidence:
    """How the pieces lie about each arc's (2m, 3) `junction`.

    A branch starts there, leads away from the other's soma, and grows thinner as it goes.
    """
    table, extent = rods.table, rods.extent[own, 2]
    into = rods.centre[own] - junction
    taper = (table["flux_place"] - table["flux"][:, None] * rods.centre) / rods.voxels[:, None]
    rooted, soma = table["soma"] > 0.5, table["soma_place"] / table["soma"].clip(1e-6)[:, None]
    from_soma = (junction - soma[own]) * rooted[own, None]
    outward, way = reverse(unit(from_soma)), unit(into)
    return {
        "aligned": np.abs(dots(rods.axis[own], way)),
        "opposite": dots(way, reverse(way)),
        "thickens": dots(taper[own], way) / extent,
        "from_soma": np.log1p(lengths(from_soma).clip(max=150)),
        "leads_away": dots(way, outward),
        "radial": np.abs(dots(rods.axis[own], unit(rods.centre[own] - reverse(soma[own]))))
        * reverse(rooted[own]),
    }


def colour_odds(pieces: Pieces, stats: Statistics) -> np.ndarray:
    """The (m,) odds of the joins if every neuron has a colour of its own."""
    a, b = pieces.pairs.T
    apart = pieces.rods.colours_apart(a, b, stats.how.tolerance)["hue"]
    return np.asarray(3 * (np.log(SAME_HUE / 2) - apart))
