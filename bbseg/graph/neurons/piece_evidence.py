"""What speaks for and against joining two pieces: their links, colours, forms and rivals."""

from collections.abc import Callable

import numpy as np

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.neurons.pieces import EDGE, PEAK_POWER, Pieces
from bbseg.graph.neurons.setting import Setting
from bbseg.graph.neurons.tissue import colour_evidence, distances, dots, prefixed
from bbseg.jit import compiled
from bbseg.kernels.groups import best_rows, sums
from bbseg.kernels.mixing import mix_of_two

NO_LINK = -9.0
SAME_HUE = 0.04
# A colour that drifts seems rarer than it is, so any rarity beyond this counts alike.
LEAST_REST = 0.7
# A colour is as rare as it is within a cube of so many voxel sides, or of so many times a piece's
# deviation in length. Like neurons elsewhere in a huge stack must not make a whole one seem a part.
VIEW, VIEW_LENGTHS = 500.0, 5.0
LIKEST, SIZE_STEP = 3, 10


def form_of(pieces: Pieces, setting: Setting) -> Evidence:
    """A row for each piece."""
    shapes, nodes, mean = pieces.shapes, pieces.nodes, pieces.mean
    thin, wide, long = np.log(shapes.extent).T
    return {
        "voxels": np.log(pieces.voxels),
        "parts": np.log(pieces.voxels**2 / nodes["voxels_square"]),
        # A lone fibre is about as long as it is far from end to end; an arbor is far longer.
        "branching": np.log(pieces.voxels) - mean("thickness") - long,
        "thin": thin,
        "wide": wide,
        "long": long,
        "thickness": mean("thickness"),
        "thickest": nodes["thickest"],
        "largest": np.log(nodes["largest"]),
        "slender": mean("slender"),
        "contrast": mean("contrast"),
        "clearest": nodes["clearest"],
        "speck_like": mean("speck_like"),
        "hue_spread": np.log(_hue_variance(pieces) + 1e-5) / 2,
        "brightness_spread": np.sqrt((mean("brightness_square") - mean("brightness") ** 2).clip(0)),
        "purity": shapes.dye.max(axis=1),
        "common": mean("common"),
        "family": mean("family"),
        "rest": (_rest(pieces, setting) + _in_view(_view(pieces), setting)).clip(LEAST_REST),
        "depth": np.log1p(-nodes["shallow"]),
        "leaving": np.log1p(nodes["leaving"] / 20),
        "crowded": np.log(_contacts(pieces) / pieces.voxels + 0.03),
        **_somata(pieces),
        **_blending(pieces),
    }


def _rest(pieces: Pieces, setting: Setting) -> np.ndarray:
    """The logarithm of how much of its colour there is in the stack, over what each holds."""
    return np.asarray(pieces.mean("common") + np.log(setting.voxels / pieces.voxels))


def _view(pieces: Pieces) -> np.ndarray:
    return np.maximum(VIEW_LENGTHS * pieces.shapes.extent[:, 2], VIEW)


def _in_view(sides: np.ndarray, setting: Setting) -> np.ndarray:
    """The logarithm of the share of the field that cubes with these sides hold."""
    x, y, z = (np.maximum(sides, side) for side in np.ptp(setting.field, axis=0))
    return np.asarray(np.log(sides**3 / (x * y * z)))


def _somata(pieces: Pieces) -> Evidence:
    """How far the two greatest peaks of bulk stand above the rest of each piece."""
    usual, first = pieces.mean("bulk"), pieces.nodes["peak"].astype(float)
    second = (pieces.nodes["peak_powers"] - first**PEAK_POWER).clip(0) ** (1 / PEAK_POWER)
    # Below this share of the first, the second is lost in rounding.
    second = np.maximum(second, 0.3 * first)
    return {
        "bulk": np.log(usual),
        "peak": first,
        "soma": (first / usual).clip(1),
        "second_soma": (second / usual).clip(1),
    }


def _contacts(pieces: Pieces) -> np.ndarray:
    return sums(pieces.pairs.ravel(), np.repeat(pieces.links["contact"], 2), len(pieces))


def _blending(pieces: Pieces) -> Evidence:
    """How well each colour is explained by the two weighty pieces that it touches most.

    Where two neurites run together, their blend is a piece of a third colour.
    """
    own, other = pieces.pairs.ravel(), pieces.pairs[:, ::-1].ravel()
    contact = np.repeat(pieces.links["contact"], 2) * (
        pieces.voxels[other] > pieces.voxels[own] / 2
    )
    own, other, contact = (column[contact > 0] for column in (own, other, contact))
    parents, total = np.full((2, len(pieces)), -1), np.zeros(len(pieces))
    for parent in parents:
        best = best_rows(own, contact)
        parent[own[best]] = other[best]
        total[own[best]] += contact[best].clip(0)
        contact[best] = -1
    unexplained, lesser = _mixes(pieces.shapes.dye.astype(float), parents)
    return {
        "unexplained": np.log(unexplained + 0.01),
        "lesser_parent": lesser,
        "embedded": np.log(total / pieces.voxels + 0.03),
    }


@compiled()
def _mixes(dyes: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """For each dye, what its two parents leave unexplained, and the lesser one's share."""
    found = np.zeros((2, len(dyes)))
    found[0] = 1
    for n in np.flatnonzero(parents[0] >= 0):
        first, second, left = mix_of_two(dyes[n], dyes[parents[0, n]], dyes[parents[1, n]])
        found[0, n] = np.sqrt(max(left, 0))
        found[1, n] = min(first, second) / (first + second + 1e-9)
    return found


def _hue_variance(pieces: Pieces) -> np.ndarray:
    hue = pieces.mean("hue")
    return np.asarray((pieces.mean("hue_square") - dots(hue, hue)).clip(0))


def ordered_pairs(pieces: Pieces) -> np.ndarray:
    """The pairs, each with its smaller piece first."""
    swapped = pieces.voxels[pieces.pairs[:, 0]] > pieces.voxels[pieces.pairs[:, 1]]
    return np.where(swapped[:, None], pieces.pairs[:, ::-1], pieces.pairs)


def join_evidence(pieces: Pieces, setting: Setting) -> Callable[[np.ndarray], Evidence]:
    """A function that gives it for some rows of `ordered_pairs`."""
    shapes, pairs, tolerance = pieces.shapes, ordered_pairs(pieces), setting.how.tolerance
    links, hue = pieces.links, pieces.mean("hue").astype(np.float32)
    hue_apart = np.log(distances(hue[pairs[:, 0]], hue[pairs[:, 1]]) / tolerance + 0.002)
    odds, radii = links["odds"].clip(NO_LINK), np.linalg.norm(shapes.extent, axis=1)
    brightness, strays = pieces.mean("brightness"), _hue_variance(pieces)
    contacts, rest, view = _contacts(pieces) + 1, _rest(pieces, setting), _view(pieces)
    bulk = pieces.nodes["bulk"][pairs].sum(axis=1) / pieces.voxels[pairs].sum(axis=1)
    # Only a piece of some size, against the one that chooses, is a rival in colour.
    weighty = pieces.voxels[pairs[:, ::-1]] > 0.3 * pieces.voxels[pairs]
    rival_odds = _best_of_others(pairs, np.column_stack([odds, odds]), NO_LINK)
    rival_hue = -_best_of_others(pairs, np.where(weighty, -hue_apart[:, None], 0), 0)
    form = {
        name: np.asarray(column, np.float32) for name, column in form_of(pieces, setting).items()
    }

    def of_rows(rows: np.ndarray) -> Evidence:
        a, b = pairs[rows].T
        apart = distances(shapes.centre[a], shapes.centre[b])
        both = rest[b] - np.log1p(pieces.voxels[a] / pieces.voxels[b])
        both += _in_view(np.maximum.reduce([view[a], view[b], 2 * apart]), setting)
        evidence: Evidence = {
            "odds": odds[rows],
            "touch_odds": links["touch_odds"][rows].clip(NO_LINK),
            "short_odds": links["short_odds"][rows].clip(NO_LINK),
            "gap": np.arcsinh(-links["near"][rows].clip(-80) / 2),
            **{name: np.log(column[rows] + 0.1) for name, column in links.added.items()},
            "apart": np.log1p(apart),
            "overlap": np.log(apart / (radii[a] + radii[b]) + 0.1),
            "parallel": np.abs(dots(shapes.axis[a], shapes.axis[b])),
            "rest": both.clip(LEAST_REST),
            "two_somata": np.minimum(form["peak"][a], form["peak"][b]) / bulk[rows],
            "mean_hue": hue_apart[rows],
            "hue_over_spread": hue_apart[rows] - np.log(strays[a] + strays[b] + 2e-5) / 2,
            "mean_brightness": np.log(np.abs(brightness[a] - brightness[b]) / tolerance + 0.01),
            **colour_evidence(shapes, shapes, a, b, tolerance),
            **setting.evidence,
        }
        for k, (side, own) in enumerate((("a", a), ("b", b))):
            rivals = {
                "rival_odds": rival_odds[rows, k],
                "rival_hue": rival_hue[rows, k],
                "contact_share": links["contact"][rows] / contacts[own],
            }
            evidence |= prefixed(
                side, {name: column[own] for name, column in form.items()} | rivals
            )
        return evidence

    return of_rows


def colour_odds(evidence: Evidence) -> np.ndarray:
    """The log odds of joins if every neuron is known to have a colour of its own."""
    return np.asarray(3 * (np.log(SAME_HUE) - evidence["mean_hue"]))


def _best_of_others(pairs: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """For each end of each pair, the greatest of its (m, 2) `values` in its other pairs."""
    ends, values = pairs.ravel(), values.ravel().astype(float)
    best, second = np.full((2, ends.max(initial=0) + 1), least, float)
    first = best_rows(ends, values)
    best[ends[first]] = values[first]
    values[first] = least
    runner_up = best_rows(ends, values)
    second[ends[runner_up]] = values[runner_up]
    others = best[ends]
    others[first] = second[ends[first]]
    return others.reshape(-1, 2)


def may_return(pieces: Pieces, setting: Setting) -> np.ndarray:
    """Marks the pieces that leave the field, and so may come back anywhere."""
    how = setting.how
    by_colour = how.join_by_colour is not False and setting.palette.shape[1] > 1
    leaving = (-pieces.nodes["shallow"] < 2 * EDGE) | bool(how.join_by_colour)
    return np.asarray(leaving & (pieces.voxels >= how.reliable_voxels / 2) & by_colour)


def likest_pairs(pieces: Pieces, setting: Setting) -> np.ndarray:
    """Pieces that may return, with the nearest such in colour.

    Each is paired with pieces of every size from about its own up, in steps of SIZE_STEP.
    """
    rows, found = np.flatnonzero(may_return(pieces, setting)), [np.empty((0, 2), np.int64)]
    features, voxels = setting.spread.features(pieces.shapes.colour[rows]), pieces.voxels[rows]
    least = 2.0 * setting.how.reliable_voxels
    while len(among := np.flatnonzero(voxels >= least)):
        asking = np.flatnonzero(voxels < SIZE_STEP * least)
        found.append(rows[nearest(features, asking, among, LIKEST)])
        least *= SIZE_STEP
    return np.concatenate(found)
