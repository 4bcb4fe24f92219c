"""What speaks for and against joining two pieces: links, colours, forms, roots and rivals."""

import numpy as np

from bbseg.graph.colour.spread import hues, like_sums, unit
from bbseg.kernels.columns import chosen
from bbseg.kernels.groups import greatest_of_others, sums
from bbseg.kernels.vectors import dots, lengths
from bbseg.neurons.network import Evidence, two_sides
from bbseg.neurons.patterns import patterns_in
from bbseg.neurons.pieces import JUNCTION, NO_LINK, RAREST, Pieces
from bbseg.neurons.rods import Rods
from bbseg.neurons.statistics import SAME_HUE, Statistics

MEANS = ("contrast", "flux", "slender", "ways", "crowded", "speck_like")
# The log of all neurite of a piece's colour over the piece. A hue that drifts seems rarer than it
# is, and more than the second says only that the stack is large.
REST = (-0.3, 2.5)
# A piece is a rival if it has this share of the voxels of the one that chooses.
WEIGHTY = 0.3
# So many rival somata, and so many times a pair's voxels in its colour, are as good as more.
MANY, MOST_RIVALS = 2, 10
# Size is no sign of wholeness: one dendrite of a large cell outdoes a whole small one. So all
# pieces beyond so many voxels, or this deviation of position, count as just as large.
LARGE_VOXELS, LONG = 3000, 35
FEW_VOXELS = 5
# This far from the field's edge, a piece has no root there. More would only tell the field's size.
INSIDE = 10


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
        "clearest": table["most_contrast"],
        "hue_spread": np.log(hue_variance.clip(0) + 1e-5) / 2,
        "drift": np.log(rods.drift + 0.002),
        "brightness_spread": brightness_variance.clip(0) ** 0.5,
        "purity": rods.dye.max(axis=1),
        "greyness": rods.greyness,
        # Its roots: somata, and thick ends at the field's edge.
        "somata": table["soma"].clip(max=3),
        "depth": np.log1p(-table["most_shallow"].clip(-INSIDE)),
        "leaving": np.log1p(table["leaving"] / 20),
        "thickest": table["most_flux"] - mean["flux"],
        "thickest_leaving": (table["most_leaving_flux"] - table["most_flux"]).clip(-3),
    }


def join_evidence(pieces: Pieces, rows: np.ndarray, stats: Statistics) -> Evidence:
    """(m,) columns of evidence on m `rows` of the pieces' pairs, the same for either order."""
    involved, ends = np.unique(pieces.pairs[rows].ravel(), return_inverse=True)
    rods, (a, b) = Rods(chosen(pieces.table, involved)), ends.reshape(-1, 2).T
    table, voxels, links = rods.table, rods.voxels, chosen(pieces.links, rows)
    common, apart = table["common"] / voxels, rods.centre[b] - rods.centre[a]
    form = form_of(rods) | {
        "common": common,
        "family": table["family"] / voxels,
        "rest": np.clip(common + np.log(stats.voxels / voxels), *REST),
        "other_somata": (table["family_somata"] / voxels - table["soma"]).clip(0, MANY),
    }
    columns = {name: np.asarray(column, np.float32) for name, column in form.items()}
    rivals = _rivals(pieces, rows, stats)
    sides = [
        {
            **chosen(columns, own),
            **rods.against(own, other),
            **{name: column[:, end] for name, column in rivals.items()},
            "aligned": np.abs(dots(rods.axis[own], unit(apart))),
        }
        for end, (own, other) in enumerate(((a, b), (b, a)))
    ]
    both, weight, somata = voxels[a] + voxels[b], links["weight"] + 1e-5, table["soma"][[a, b]]
    # Two neurons leave a gap between their colours. One whose colour drifts leaves none.
    between = np.zeros(len(a))
    sized = np.flatnonzero(np.minimum(voxels[a], voxels[b]) >= stats.sizes.reliable_voxels)
    middle = hues(rods.dye[a[sized]] + rods.dye[b[sized]])
    amount = like_sums(middle, stats.palette, stats.amounts[:, :1], SAME_HUE)[:, 0]
    between[sized] = np.log(amount + RAREST) - np.minimum(common[a], common[b])[sized]
    colours = rods.colours_apart(a, b, stats.how.tolerance)
    spread, drift = (np.logaddexp(*2 * columns[n][[a, b]]) / 2 for n in ("hue_spread", "drift"))
    held = np.log(both / stats.voxels)  # high only where there are few neurons
    evidence = {
        "odds": links["most_odds"].clip(NO_LINK),
        "touching_odds": links["most_touching"].clip(NO_LINK),
        "all_odds": np.log(weight),
        "gap": np.arcsinh(-links["most_near"].clip(-80) / 2),
        **{n: np.log(links[n] + 0.1) for n in ("chance", "contact", "likely_contact", "support")},
        **{f"junction_{name}": links[name] / weight for name in JUNCTION},
        "balance": np.abs(np.log(voxels[a] / voxels[b])).clip(max=4),
        "apart": np.log(lengths(apart) / rods.extent[[a, b], 2].sum(axis=0) + 0.1).clip(max=1.5),
        "parallel": np.abs(dots(rods.axis[a], rods.axis[b])),
        "held": held.clip(-3.5),
        "rest": np.clip(table["common"][[a, b]].sum(axis=0) / both - held, *REST),
        "two_somata": np.minimum(somata.min(axis=0), somata.sum(axis=0) - 1).clip(0, 1),
        **colours,
        "hues_between": between,
        "hue_over_spread": colours["hue"] - spread,
        "hue_over_drift": colours["hue"] - drift,
        **two_sides(sides, np.log(voxels[b] / voxels[a])),
        **stats.evidence,
    }
    return evidence | patterns_in(evidence)


def colour_odds(evidence: Evidence) -> np.ndarray:
    """From `join_evidence`, the (m,) odds of the joins if every neuron has a colour of its own."""
    return np.asarray(3 * (np.log(SAME_HUE / 2) - evidence["hue"]))


def _rivals(pieces: Pieces, rows: np.ndarray, stats: Statistics) -> dict[str, np.ndarray]:
    """(m, 2) columns on what else each end of m `rows` of the pairs is offered."""
    involved = np.zeros(len(pieces), bool)
    involved[pieces.pairs[rows]] = True
    near = involved[pieces.pairs[:, 0]] | involved[pieces.pairs[:, 1]]
    links = {name: pieces.links[name][near] for name in ("most_odds", "contact")}
    pairs = pieces.pairs.compress(near, axis=0)
    apart = lengths(np.subtract(*pieces.rods.hue.take(pairs.T, axis=0)))[:, None]
    apart = apart / stats.how.tolerance
    own, other = pieces.voxels[pairs], pieces.voxels[pairs[:, ::-1]]
    weighty, like = other > WEIGHTY * own, other * np.exp(-((apart / SAME_HUE) ** 2))
    odds = np.repeat(links["most_odds"][:, None], 2, axis=1)

    def total(values: np.ndarray) -> np.ndarray:
        return sums(pairs.ravel(), np.broadcast_to(values, pairs.shape).ravel(), len(pieces))[pairs]

    def best_other(values: np.ndarray, least: float) -> np.ndarray:
        found = greatest_of_others(pairs.ravel(), values.ravel().astype(float), least)
        return np.asarray(found).reshape(-1, 2)

    found = {
        "rival_odds": best_other(odds, NO_LINK),
        "rival_weighty": best_other(np.where(weighty, odds, NO_LINK), NO_LINK),
        "rival_hue": best_other(-np.log(apart + 0.003) * weighty, 0.0),
        "rival_voxels": np.log(((total(like) - like) / (own + other)).clip(0, MOST_RIVALS) + 0.1),
        "contact_share": links["contact"][:, None] / (total(links["contact"][:, None]) + 1),
    }
    return chosen(found, near.cumsum()[rows] - 1)
