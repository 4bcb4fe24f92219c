"""What speaks for and against joining two pieces: links, colours, forms, roots and rivals."""

import numpy as np

from bbseg.graph.colour.spread import hues, like_sums
from bbseg.graph.neurons.facts import HUE_FAMILY, SAME_HUE, Facts
from bbseg.graph.neurons.network import Evidence, two_sides
from bbseg.graph.neurons.pieces import JUNCTION, NO_LINK, RAREST, Pieces
from bbseg.graph.neurons.rods import Rods, dots, lengths
from bbseg.kernels.columns import Columns, chosen
from bbseg.kernels.groups import greatest_of_others, sums

MEANS = (
    "contrast", "flux", "slender", "ways", "crowded", "common", "family", "speck_like", "in_soma",
)  # fmt: skip
# A hue that drifts seems rarer than it is, so all rarity beyond this counts alike.
LEAST_REST = -0.3
# A piece is a rival in colour if it has this share of the voxels of the one that chooses.
WEIGHTY = 0.3
# So many rival somata are as good as any number, and so are ten times as many pieces.
MANY = 4
# Size is no sign of wholeness: one dendrite of a large cell outdoes a whole small one. So all
# pieces beyond so many voxels, or this deviation of position, count as just as large.
LARGE_VOXELS, LONG = 3000, 35
# This far from the field's edge, a piece has no root there. More would only tell the field's size.
INSIDE = 10


def form_of(table: Columns, rods: Rods, facts: Facts) -> Evidence:
    """(n,) columns of evidence on each piece of a `table` by itself, whose `rods` are given."""
    voxels = table["voxels"]
    mean = {name: table[name] / voxels for name in (*MEANS, "brightness")}
    hue, brightness = table["hue"] / voxels[:, None], mean.pop("brightness")
    hue_variance = (table["hue_square"] / voxels - dots(hue, hue)).clip(0)
    counted = facts.census[:, :1] ** [1, 4]
    rivals = like_sums(hue, facts.census[:, 1:], counted, HUE_FAMILY / 2) + 1
    return {
        "voxels": np.log(voxels.clip(max=LARGE_VOXELS)),
        "long": np.log(rods.extent[:, 2].clip(max=LONG)),
        **mean,
        "clearest": table["most_contrast"],
        "hue_spread": np.log(hue_variance + 1e-5) / 2,
        "brightness_spread": (table["brightness_square"] / voxels - brightness**2).clip(0) ** 0.5,
        "purity": rods.dye.max(axis=1),
        "greyness": rods.dye.min(axis=1) / rods.dye.max(axis=1).clip(1e-6),
        # Its roots: somata, and thick ends at the field's edge.
        "somata": table["soma"].clip(max=3),
        "depth": np.log1p(-table["most_shallow"].clip(-INSIDE)),
        "leaving": np.log1p(table["leaving"] / 20),
        "thickest": table["most_flux"] - mean["flux"],
        "thickest_leaving": (table["most_leaving_flux"] - table["most_flux"]).clip(-3),
        # Its rivals: the rest of its colour, the somata of that colour, and its largest piece.
        "rest": (mean["common"] + np.log(facts.voxels / voxels)).clip(LEAST_REST),
        "other_somata": np.log1p((table["family_somata"] / voxels - table["soma"]).clip(0, MANY)),
        "like_pieces": np.log((rivals[:, 0] / voxels).clip(1, 10 * MANY)),
        "largest_like": np.log(rivals[:, 1] ** 0.25 / voxels).clip(0),
    }


def census_evidence(facts: Facts) -> Evidence:
    """Two values that say whether the stack's colours repeat among its largest pieces so far."""
    voxels, hue = facts.census[:, 0] / facts.census[:, 0].sum(), facts.census[:, 1:]
    alike = like_sums(hue, hue, voxels[:, None], HUE_FAMILY / 2)[:, 0]
    return {
        "stack_alone": voxels @ (voxels / alike),
        "stack_pieces": np.log(min(1 / (voxels @ voxels), 10 * MANY)),
    }


def join_evidence(pieces: Pieces, rows: np.ndarray, facts: Facts) -> Evidence:
    """(m,) columns of evidence on m `rows` of the pieces' pairs, the same for either order."""
    every, tolerance, links = pieces.pairs, facts.how.tolerance, chosen(pieces.links, rows)
    hue = pieces.table["hue"] / pieces.voxels[:, None]
    hue_apart = np.log(lengths(hue[every[:, 0]] - hue[every[:, 1]]) / tolerance + 0.002)
    weighty = pieces.voxels[every[:, ::-1]] > WEIGHTY * pieces.voxels[every]
    odds, contact = (np.repeat(pieces.links[name], 2) for name in ("most_odds", "contact"))
    weighty_odds = np.where(weighty.flat, odds, NO_LINK)
    offers = {
        "rival_odds": _best_of_others(every, odds, NO_LINK)[rows],
        "rival_weighty": _best_of_others(every, weighty_odds, NO_LINK)[rows],
        "rival_hue": _best_of_others(every, -hue_apart[:, None] * weighty, 0)[rows],
        "contact_share": links["contact"][:, None]
        / (sums(every.ravel(), contact, len(pieces)) + 1)[every[rows]],
    }

    involved, ends = np.unique(every[rows], return_inverse=True)
    table, (a, b) = chosen(pieces.table, involved), ends.reshape(-1, 2).T
    rods, voxels = Rods(table), table["voxels"]
    form = {name: np.asarray(v, np.float32) for name, v in form_of(table, rods, facts).items()}
    sides = [
        {**chosen(form, own), **rods.against(own, other), **{n: v[:, k] for n, v in offers.items()}}
        for k, (own, other) in enumerate(((a, b), (b, a)))
    ]
    both, weight, somata = voxels[a] + voxels[b], links["weight"] + 1e-5, table["soma"][[a, b]]
    spread = np.logaddexp(2 * form["hue_spread"][a], 2 * form["hue_spread"][b]) / 2
    brightness, common = table["brightness"] / voxels, table["common"][[a, b]].sum(axis=0) / both
    # Two neurons leave a gap between their colours. One whose colour drifts leaves none.
    between = np.zeros(len(a))
    sized = np.flatnonzero(np.minimum(voxels[a], voxels[b]) >= facts.sizes.reliable_voxels)
    middle = hues(rods.dye[a[sized]] + rods.dye[b[sized]])
    between[sized] = np.log(
        like_sums(middle, facts.palette, facts.amounts[:, :1], SAME_HUE)[:, 0] + RAREST
    ) - np.minimum(form["common"][a[sized]], form["common"][b[sized]])
    return {
        "odds": links["most_odds"].clip(NO_LINK),
        "touching_odds": links["most_touching"].clip(NO_LINK),
        "all_odds": np.log(weight),
        "gap": np.arcsinh(-links["most_near"].clip(-80) / 2),
        **{n: np.log(links[n] + 0.1) for n in ("chance", "contact", "likely_contact", "support")},
        **{f"junction_{name}": links[name] / weight for name in JUNCTION},
        "balance": np.abs(np.log(voxels[a] / voxels[b])).clip(max=4),
        "rest": (common + np.log(facts.voxels / both)).clip(LEAST_REST),
        "two_somata": np.minimum(somata.min(axis=0), somata.sum(axis=0) - 1).clip(0, 1),
        "mean_hue": hue_apart[rows],
        "hues_between": between,
        "hue_over_spread": hue_apart[rows] - spread,
        "mean_brightness": np.log(np.abs(brightness[a] - brightness[b]) / tolerance + 0.01),
        **rods.colours_apart(a, b, tolerance),
        **two_sides(sides, np.log(voxels[b] / voxels[a])),
        **facts.evidence,
        **census_evidence(facts),
    }


def colour_odds(evidence: Evidence) -> np.ndarray:
    """From `join_evidence`, the (m,) odds of the joins if every neuron has a colour of its own."""
    return np.asarray(3 * (np.log(SAME_HUE / 2) - evidence["mean_hue"]))


def _best_of_others(pairs: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """For each end of the (m, 2) `pairs`, the greatest of the `values` of its other pairs' ends."""
    found = greatest_of_others(pairs.ravel(), values.ravel().astype(float), float(least))
    return np.asarray(found).reshape(-1, 2)
