"""What speaks for and against joining two pieces: their links, colours, forms and rivals."""

import numpy as np

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.neurons.pieces import EDGE, Pieces
from bbseg.graph.neurons.tissue import Tissue, colour_evidence, distances, dots, prefixed
from bbseg.kernels.groups import best_rows, sums

NO_LINK = -9.0
SAME_HUE = 0.04
LIKEST, SIZE_STEP = 3, 10


def form_of(pieces: Pieces, tissue: Tissue) -> Evidence:
    """A row for each piece."""
    shapes, nodes, mean = pieces.shapes, pieces.nodes, pieces.mean
    thin, wide, long = np.log(shapes.extent).T
    ends, links = pieces.pairs.ravel(), pieces.links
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
        # How much more of its colour there is in the stack than it holds itself.
        "rest": mean("common") + np.log(tissue.setting.voxels / pieces.voxels),
        "depth": np.log1p(-nodes["shallow"]),
        "leaving": np.log1p(nodes["leaving"] / 20),
        "crowded": np.log(
            sums(ends, np.repeat(links["contact"], 2), len(pieces)) / pieces.voxels + 0.03
        ),
    }


def _hue_variance(pieces: Pieces) -> np.ndarray:
    hue = pieces.mean("hue")
    return np.asarray((pieces.mean("hue_square") - dots(hue, hue)).clip(0))


def ordered_pairs(pieces: Pieces) -> np.ndarray:
    """The pairs, each with its smaller piece first."""
    swapped = pieces.voxels[pieces.pairs[:, 0]] > pieces.voxels[pieces.pairs[:, 1]]
    return np.where(swapped[:, None], pieces.pairs[:, ::-1], pieces.pairs)


def join_evidence(pieces: Pieces, tissue: Tissue, rows: np.ndarray) -> Evidence:
    """For these rows of `ordered_pairs`."""
    shapes, pairs, tolerance = pieces.shapes, ordered_pairs(pieces), tissue.how.tolerance
    (a, b), links = pairs[rows].T, pieces.links
    hue, odds = pieces.mean("hue").astype(np.float32), links["odds"].clip(NO_LINK)
    hue_apart = np.log(distances(hue[pairs[:, 0]], hue[pairs[:, 1]]) / tolerance + 0.002)
    apart = distances(shapes.centre[a], shapes.centre[b])
    radii = np.linalg.norm(shapes.extent, axis=1)
    brightness, strays = pieces.mean("brightness"), _hue_variance(pieces)
    evidence: Evidence = {
        "odds": odds[rows],
        "touch_odds": links["touch_odds"][rows].clip(NO_LINK),
        "short_odds": links["short_odds"][rows].clip(NO_LINK),
        "gap": np.arcsinh(-links["near"][rows].clip(-80) / 2),
        **{
            name: np.log(links[name][rows] + 0.1)
            for name in ("count", "chance", "contact", "likely_contact", "sure_contacts", "support")
        },
        "apart": np.log1p(apart),
        "overlap": np.log(apart / (radii[a] + radii[b]) + 0.1),
        "parallel": np.abs(dots(shapes.axis[a], shapes.axis[b])),
        "mean_hue": hue_apart[rows],
        "hue_over_spread": hue_apart[rows] - np.log(strays[a] + strays[b] + 2e-5) / 2,
        "mean_brightness": np.log(np.abs(brightness[a] - brightness[b]) / tolerance + 0.01),
        **colour_evidence(shapes, shapes, a, b, tolerance),
        **tissue.traits,
    }
    # Only a piece of some size, against the one that chooses, is a rival in colour.
    weighty = pieces.voxels[pairs[:, ::-1]] > 0.3 * pieces.voxels[pairs]
    likeness = np.where(weighty, -hue_apart[:, None], 0)
    rival_odds = _best_of_others(pairs, np.column_stack([odds, odds]), NO_LINK)[rows]
    rival_hue = -_best_of_others(pairs, likeness, 0)[rows]
    form = form_of(pieces, tissue)
    for k, (side, own) in enumerate((("a", a), ("b", b))):
        columns: Evidence = {name: np.asarray(column)[own] for name, column in form.items()}
        evidence |= prefixed(
            side, columns | {"rival_odds": rival_odds[:, k], "rival_hue": rival_hue[:, k]}
        )
    return evidence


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


def likest_pairs(pieces: Pieces, tissue: Tissue) -> np.ndarray:
    """Pieces that leave the field, and so may come back anywhere, with the nearest in colour.

    Each is paired with pieces of every size from about its own up, in steps of SIZE_STEP.
    """
    how, found = tissue.how, [np.empty((0, 2), np.int64)]
    if how.join_by_colour is False or tissue.graph.light.shape[1] == 1:
        return found[0]
    leaving = (-pieces.nodes["shallow"] < 2 * EDGE) | bool(how.join_by_colour)
    rows = np.flatnonzero(leaving & (pieces.voxels >= how.reliable_voxels / 2))
    features, voxels = (
        tissue.setting.spread.features(pieces.shapes.colour[rows]),
        pieces.voxels[rows],
    )
    least = 2.0 * how.reliable_voxels
    while len(among := np.flatnonzero(voxels >= least)):
        found.append(
            rows[nearest(features, np.flatnonzero(voxels < SIZE_STEP * least), among, LIKEST)]
        )
        least *= SIZE_STEP
    return np.concatenate(found)
