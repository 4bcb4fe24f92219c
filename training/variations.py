"""Variations of an example that real tissue shows, and that cost no new simulation."""

from dataclasses import replace

import numpy as np
from examples import Example
from scene_colours import shared_colours
from scipy import ndimage, sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial.distance import cdist

from bbseg.graph.colour.spread import hues, log_brightness, unit
from bbseg.graph.tables import AXIS_PAIRS, Graph
from bbseg.kernels.columns import stacked
from bbseg.simulation.arbors import subtree_sums

# The chances that a round sees only some of a scene's neurons, and only a window of it.
THINNED, CROPPED = 0.45, 0.3
# The chance that a few twigs become neurons of another colour: the likest of so many that are at
# least this far off in hue.
STRAYS, STRAY_DRAWS, STRAY_HUE = 0.5, 5, 0.25
STRAY_VOXELS = 300
WINDOW_SIDES = (45, 250)
# The chance that a scene with somata and repeating colours is tiled, and the gap between tiles.
WIDENED, TILE_GAP = 0.6, 10
# Tiles of up to so many neurons are added until there are so many, or so many basins.
MOST_IN_TILE, MOST_TILES, WIDE_BASINS = 14, 8, 15_000
# The chances that all tiles keep their dyes, and that the somata of a tile were cut away.
SAME_DYES, NO_SOMATA = 0.6, 0.25
# The chances that it sees a few of them in one channel, where only continuity tells them apart;
# in two channels; and with two markers that every cell has, one of which favours thin parts.
DYES = {"as they are": 0.71, "grey": 0.12, "two": 0.05, "markers": 0.12}
MOST_NEURONS = {"grey": 8, "two": 4, "markers": 1}
# The chances that whole branches differ in brightness, and in hue, and that hue follows brightness.
SHADED, DRIFTING, TINTED = 0.65, 0.25, 0.15
# The chance that neurons differ more in brightness, and the cells in view outshine passing fibres.
UNEQUAL = 0.3
# The chance that scattered light, up to this share of all, veils what lies in dense places.
VEILED, MOST_VEIL, VEIL_CELL = 0.3, 1.2, 5
# Those variations have their full size where supervoxels usually stray this far from their neuron
# in log brightness, and in hue. So a stack's steadiness says how far to trust its colours.
UNEVEN, UNSTEADY = 0.25, 0.04
# The chance that a scene in colour with so many neurons gets a few new colours, which they share.
REDYED, MANY_NEURONS = 0.4, 20
# Hues this near are one family.
LIKE_HUE = 0.12


def varied(found: Example, rng: np.random.Generator) -> Example:
    if not found.owned.nnz:
        return found
    crowded, coloured = found.owned.shape[1] >= MANY_NEURONS, found.graph.light.shape[1] >= 3
    if crowded and coloured and rng.random() < REDYED:
        found = _redyed(found, rng)
    dyes = rng.choice(list(DYES), p=list(DYES.values()))
    if dyes == "as they are" and shares_colours(found) and rng.random() < WIDENED:
        return _widened(found, rng)
    found = recoloured(_reduced(found, rng, MOST_NEURONS.get(dyes)), rng)
    if dyes == "as they are":
        for _ in range(rng.integers(1, 7) * (rng.random() < STRAYS)):
            found = _with_stray(found, rng)
        return found
    graph = found.graph
    if dyes == "two":
        shares = rng.permuted(np.linspace(0.03, 0.97, graph.light.shape[1]))
        return _mixed(found, np.column_stack([shares, 1 - shares])[None])
    gains = _markers(found, rng) if dyes == "markers" else np.ones((len(graph), 1))
    return _mixed(found, unit(graph.light)[:, :, None] * gains[:, None])


def in_grey(found: Example, rng: np.random.Generator, most: int | None = None) -> Example:
    """Up to `most` of the neurons in one channel. Many are often a tangle."""
    found = recoloured(_reduced(found, rng, most), rng)
    return _mixed(found, unit(found.graph.light)[:, :, None])


def _redyed(found: Example, rng: np.random.Generator) -> Example:
    """Whether colours repeat is one fact for a whole scene, so it takes many scenes to learn."""
    old = unit(found.owned.T @ found.graph.colours)
    new = unit(shared_colours(rng, *old.shape))
    before, after = (unit(found.owned @ each) for each in (old, new))
    return _mixed(found, np.eye(old.shape[1]) + before[:, :, None] * (after - before)[:, None])


def _widened(found: Example, rng: np.random.Generator) -> Example:
    """Several sparse variations side by side: a large stack, in which few like colours meet.

    They lie at different depths, so that many a whole neuron shows no root, as in a real brain.
    """
    tiles, count, dyes = [], found.owned.shape[1], np.eye(found.graph.light.shape[1])
    same = rng.random() < SAME_DYES
    while len(tiles) < MOST_TILES and sum(len(tile.graph) for tile in tiles) < WIDE_BASINS:
        tile = recoloured(_reduced(found, rng, int(np.clip(count * 0.7, 2, MOST_IN_TILE))), rng)
        if rng.random() < NO_SOMATA and not tile.graph.soma.all():
            tile = _among(tile, np.flatnonzero(tile.graph.soma == 0))
        tiles.append(tile if same else _mixed(tile, rng.permutation(dyes)[None]))
    side, tables, first = np.ptp(found.graph.centres, axis=0) + TILE_GAP, [], 0
    for number, tile in enumerate(tiles):
        graph, step = tile.graph, side * (rng.random(), *divmod(number, 2))
        moved, (a, b) = graph.centres + step, AXIS_PAIRS
        squares = moved[:, a] * moved[:, b] - graph.centres[:, a] * graph.centres[:, b]
        changed = {"place": moved * graph.voxels[:, None], "edges": graph.edges + first}
        changed["place_square"] = graph.place_square + squares * graph.voxels[:, None]
        tables.append(graph.table() | changed)
        first += len(graph)
    owned, cable = (
        sparse.block_diag([getattr(tile, name) for tile in tiles], "csr")
        for name in ("owned", "cable")
    )
    present = np.flatnonzero(cable.sum(axis=0) > 0)
    truth = {"owned": owned[:, present], "cable": cable[:, present]}
    truth |= {"point": np.concatenate([tile.point for tile in tiles])}
    return replace(found, graph=Graph.of(stacked(tables)), **truth)


def _with_stray(found: Example, rng: np.random.Generator) -> Example:
    """The end of a branch as a neuron of its own: it lies just right, and only its colour tells."""
    graph, parents = found.graph, found.trees.parents
    owned, cable = found.owned.toarray(), found.cable.toarray()
    on_trees = np.flatnonzero((found.point >= 0) & (graph.soma == 0))
    voxels = np.bincount(found.point[on_trees], graph.voxels[on_trees], len(parents))
    beyond = subtree_sums(parents, voxels.astype(float))[found.point[on_trees]]
    whole = owned.sum(axis=0)[owned[on_trees].argmax(axis=1)]
    if not len(starts := on_trees[(beyond > STRAY_VOXELS) & (beyond < whole / 3)]):
        return found
    start, below = rng.choice(starts), np.flatnonzero(parents >= 0)
    down = sparse.csr_array((np.ones(len(below)), (parents[below], below)), 2 * parents.shape)
    twig = np.isin(found.point, breadth_first_order(down, found.point[start])[0])
    neuron, dye = owned[start].argmax(), unit(graph.light[twig].sum(axis=0, keepdims=True))
    others = unit(rng.random((STRAY_DRAWS, dye.size)) ** 3)
    apart = np.linalg.norm(hues(others) - hues(dye), axis=1)
    if apart.max() < STRAY_HUE:
        return found
    change = np.outer(dye, others[np.where(apart < STRAY_HUE, np.inf, apart).argmin()] - dye)
    owned, cable = (np.column_stack([each, twig * each[:, neuron]]) for each in (owned, cable))
    owned[twig, neuron] = cable[twig, neuron] = 0
    cable[:, -1] /= cable[:, -1].sum() + 1e-9
    found = replace(found, owned=sparse.csr_array(owned), cable=sparse.csr_array(cable))
    found = _mixed(found, np.eye(dye.size) + twig[:, None, None] * change)
    gap = np.linalg.norm(graph.centres - graph.centres[start], axis=1) < rng.uniform(0, 30)
    return _among(found, np.flatnonzero(~(twig & gap)))


def _mixed(found: Example, mixing: np.ndarray) -> Example:
    """In other channels, by a (supervoxels or 1, channels, new channels) matrix."""
    graph, names = found.graph, ("light", "light_depth", "low", "high")
    columns = {name: (getattr(graph, name)[:, None] @ mixing)[:, 0].clip(0) for name in names}
    gain = np.linalg.norm(columns["light"], axis=1) / np.linalg.norm(graph.light, axis=1)
    neck = graph.neck * gain[graph.edges].min(axis=1)
    return replace(found, graph=replace(graph, **columns, neck=neck))


def _markers(found: Example, rng: np.random.Generator) -> np.ndarray:
    """(supervoxels, 2) shares of a fill, and of a marker of membranes, spines or synapses."""
    graph = found.graph
    real = (found.owned.sum(axis=1) / graph.voxels).clip(max=1)
    bright = np.log(graph.contrast / graph.voxels)
    bright -= np.average(bright, weights=real * graph.voxels + 1e-9)
    logs = rng.uniform(0.2, 0.9) * _field(found, rng) - rng.uniform(0.1, 1.1) * bright
    logs += rng.uniform(0.1, 0.4) * rng.normal(size=len(graph)) + rng.uniform(-0.3, 1.5) * (
        1 - real
    )
    return unit(np.column_stack([np.ones(len(graph)), np.exp(logs + rng.normal(-0.3, 0.4))]))


def _reduced(found: Example, rng: np.random.Generator, most: int | None) -> Example:
    graph, owned = found.graph, found.owned.toarray()
    present, real = np.ones(owned.shape[1], bool), owned.sum(axis=1) >= graph.voxels / 2
    if most or rng.random() < THINNED:
        count = (
            rng.integers(1, most + 1) if most else max(rng.uniform(0.25, 0.85) * len(present), 1)
        )
        # Where only a few are wanted, the larger are likelier.
        luck = rng.gumbel(size=len(present)) + bool(most) * 2 * np.log1p(owned.sum(axis=0))
        present = np.argsort(np.argsort(-luck)) < count
    kept = present[owned.argmax(axis=1)] | ~real
    if not (kept & real).any():
        return found
    if rng.random() < CROPPED:
        side = np.exp(rng.uniform(*np.log(WINDOW_SIDES)))
        low = rng.choice(graph.centres[kept & real]) - side * rng.uniform(0.3, 0.7, 3)
        kept &= ((graph.centres >= low) & (graph.centres <= low + side)).all(axis=1)
    return _among(found, np.flatnonzero(kept), present)


def _among(found: Example, rows: np.ndarray, whole: np.ndarray | bool = True) -> Example:
    """Only these basins. What is left of each neuron counts as all of it, if marked as `whole`."""
    cable = found.cable.tocsr()[rows]
    cable = cable * np.where(whole, found.cable.sum(axis=0) / cable.sum(axis=0).clip(1e-9), 1)
    truth = {"owned": found.owned[rows], "cable": cable, "point": found.point[rows]}
    return replace(found, graph=found.graph.among(rows), **truth)


def _field(found: Example, rng: np.random.Generator) -> np.ndarray:
    """At each supervoxel: of variance 1, smooth over tens of voxels, and each neuron's own."""
    neuron, count = found.owned.toarray().argmax(axis=1), found.owned.shape[1]
    slopes = rng.normal(0, 1 / rng.uniform(15, 60), (count, 3, 3))
    phases = np.einsum("nij,nj->ni", slopes[neuron], found.graph.centres)
    return np.cos(phases + rng.uniform(0, 7, (count, 3))[neuron]).sum(axis=1) / 1.5**0.5


def recoloured(found: Example, rng: np.random.Generator) -> Example:
    """A real neuron's branches differ severalfold in brightness, and its hue drifts as far.

    Spines, rims and saturated parts also make its dim parts differ in hue from its bright ones.
    """
    graph, owned = found.graph, found.owned.toarray()
    neuron, channels = owned.argmax(axis=1), graph.light.shape[1]
    purity = (owned.max(axis=1) / graph.voxels).clip(max=1)[:, None]

    def straying(values: np.ndarray) -> float:
        usual = owned.T @ values / owned.sum(axis=0).clip(1)[:, None]
        apart, weights = np.linalg.norm(values - usual[neuron], axis=1), owned.max(axis=1)
        return np.quantile(apart, 0.5, weights=weights, method="inverted_cdf")

    uneven = min(straying(log_brightness(graph.colours)[:, None]) / UNEVEN, 1)
    unsteady = uneven * min(straying(hues(graph.colours)) / UNSTEADY, 1.5)
    logs = np.zeros((len(graph), channels))
    if rng.random() < SHADED:
        logs += uneven * rng.uniform(0.2, 0.8) * (_field(found, rng)[:, None] + 0.5)
    if rng.random() < UNEQUAL:
        cells = np.bincount(neuron, graph.soma, owned.shape[1]) > 0.5
        logs += (rng.uniform(0, 1.8) * cells + rng.normal(0, 0.3, len(cells)))[neuron, None]
    if rng.random() < DRIFTING:
        drift = np.column_stack([_field(found, rng) for _ in range(channels)])
        logs += unsteady * rng.uniform(0.05, 0.3) * drift
    if rng.random() < TINTED:
        bright = np.log(graph.contrast / graph.voxels)
        bright -= (bright @ owned / owned.sum(axis=0).clip(1))[neuron]
        logs += unsteady * np.outer(bright, rng.normal(0, 0.12, channels))
    gains = np.exp(purity * logs)
    if rng.random() < VEILED:
        gains += uneven * rng.uniform(0.2, MOST_VEIL) * _veil(found, rng)
    gain = np.linalg.norm(graph.light * gains, axis=1) / np.linalg.norm(graph.light, axis=1)
    columns = {n: getattr(graph, n) * gains for n in ("light", "light_depth", "low", "high")}
    columns["contrast"] = np.maximum(
        graph.contrast * gain, np.minimum(graph.contrast, 1.3 * graph.voxels)
    )
    return replace(
        found, graph=replace(graph, **columns, neck=graph.neck * gain[graph.edges].min(axis=1))
    )


def _veil(found: Example, rng: np.random.Generator) -> np.ndarray:
    """(supervoxels, channels) blurred light of all neurons, as a multiple of each one's own."""
    graph = found.graph
    cells = ((graph.centres - graph.centres.min(axis=0)) // VEIL_CELL).astype(int)
    light = np.zeros((*cells.max(axis=0) + 1, graph.light.shape[1]))
    np.add.at(light, tuple(cells.T), graph.light * (graph.soma == 0)[:, None] / VEIL_CELL**3)
    light = ndimage.gaussian_filter(light, [*[rng.uniform(0.7, 1.8)] * 3, 0])
    own = np.linalg.norm(graph.colours, axis=1, keepdims=True)
    return np.minimum(light[*cells.T], own) / graph.colours.clip(0.01 * own)


def shares_colours(found: Example) -> bool:
    """Whether it has somata, and neurons of like colour."""
    if not found.owned.nnz or not found.graph.soma.any():
        return False
    present = found.cable.sum(axis=0) > 0
    hue = hues(found.owned.T @ found.graph.colours)[present]
    alike = cdist(hue, hue) < LIKE_HUE
    return bool(alike.sum() > 1.3 * alike.trace())
