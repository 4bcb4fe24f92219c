"""From one neuron's ridges, gathered from all blocks, to its tree."""

import numpy as np

from bbseg.grid import Shape
from bbseg.kernels.columns import Columns, chosen
from bbseg.kernels.groups import best_rows
from bbseg.skeletons.bridges import Reader, bridged, gaps_in
from bbseg.skeletons.forests import Forest, components, graph_of
from bbseg.skeletons.loops import untangled
from bbseg.skeletons.pruning import DIM
from bbseg.skeletons.ridges import FAINTEST
from bbseg.skeletons.trees import Skeleton
from bbseg.skeletons.web import Web
from bbseg.voxels.somata import Somata

# A neurite leaves the field if its end's surface is within so many voxels of a face. A stack that
# is only a few times as thin has no faces along that axis.
EDGE_VOXELS, THINNEST_VOXELS = 2, 8
# A twig at the edge is no trunk, however thick: its length is held against so many voxels.
TRUNK_VOXELS = 10
# A piece must be worth the way to it. Its cable counts 1 if it is bright, a bridge counts this much
# against it, and a dark one 1 more. A piece that stays apart must be worth so many voxels.
BRIDGE_COST, APART_VOXELS = 0.3, 10
SMOOTHINGS = 4  # rounds, which spread a node over about a neurite's width


def trace(
    ridge: Columns, soma: Somata, read: Reader, shape: Shape, size_um: np.ndarray
) -> Skeleton:
    """A neuron's tree, in µm from the first voxel of a field of `shape` voxels of `size_um`.

    `ridge` has the columns of `Canvas.ridge`, with `points` in µm, and `radii`. `soma` has one row
    or none. `read` is called for the light around each gap.
    """
    web = Web.of(ridge, soma, size_um)
    forest = web.pruned(web.spanned(web.cores()), usual=FAINTEST)
    if (forest.parents < 0).sum() > 1:
        forest, gaps = _worth_searching(web, forest, _leaving(web, forest, shape))
        web = bridged(web, forest, gaps, _leaving(web, forest, shape), read, shape)
        forest = _neurites(web, web.spanned(_main_roots(web, forest)))
    spanning = web.spanned(_roots(web, forest, _leaving(web, forest, shape)))
    forest = _neurites(web, spanning)
    if rewired := untangled(web, spanning, forest):
        forest = _neurites(web, rewired)
    return _skeleton(web, forest)


def _leaving(web: Web, forest: Forest, shape: Shape) -> np.ndarray:
    """Which nodes are ends at the field's edge."""
    ends, leaving = chosen(web.nodes, forest.rows[forest.ends]), np.zeros(len(forest.rows), bool)
    room = np.minimum(ends["points"], np.subtract(shape, 1) * web.size_um - ends["points"])
    near = room < ends["widths_um"][:, [0, 1, 1]] / 2 + EDGE_VOXELS * web.size_um
    leaving[forest.ends] = near[:, np.greater(shape, THINNEST_VOXELS)].any(axis=1)
    return leaving


def _main_roots(web: Web, forest: Forest) -> np.ndarray:
    """In each piece of `web`, the root of the tree with the soma, or else with most light."""
    roots = forest.rows[forest.parents < 0]
    light = np.bincount(forest.trees, web.nodes["light"][forest.rows])
    light = np.where(web.in_soma[roots], np.inf, light[forest.trees[forest.parents < 0]])
    return roots[best_rows(web.pieces[roots], light)]


def _roots(web: Web, forest: Forest, leaving: np.ndarray) -> np.ndarray:
    """Of each tree: the soma, or the stoutest neurite that leaves the field, or the largest."""
    nodes, steps = chosen(web.nodes, forest.rows), web.steps(forest)
    section = components(forest.edges[(forest.degrees[forest.edges] <= 2).all(axis=1)], len(steps))
    light = np.bincount(section, steps * nodes["light"] * nodes["widths_um"][:, 1])[section]
    stoutness = light / (np.bincount(section, steps)[section] + TRUNK_VOXELS * web.voxel_um)
    score = np.full(len(steps), -1.0)
    score[forest.ends] = light[forest.ends]
    score[leaving] = light.max() + stoutness[leaving]
    score[(forest.parents < 0) & web.in_soma[forest.rows]] = np.inf
    return forest.rows[best_rows(forest.trees, score)]


def _worth(web: Web, forest: Forest) -> np.ndarray:
    """What each node adds to its tree, in µm of bright cable."""
    nodes = chosen(web.nodes, forest.rows)
    worth = (nodes["relief"] / (DIM * web.usual_light)).clip(0, 1)
    worth = web.steps(forest) * (worth - BRIDGE_COST * nodes["bridged"] - nodes["dark"])
    return np.where(web.in_soma[forest.rows], np.inf, worth)


def _worth_searching(web: Web, forest: Forest, leaving: np.ndarray) -> tuple[Forest, np.ndarray]:
    """The pieces that would pay for a bright bridge, and the gaps among them."""
    points, worth = web.nodes["points"][forest.rows], np.bincount(forest.trees, _worth(web, forest))
    gaps = gaps_in(points, forest)
    pieces = Forest.along(forest.trees[gaps], worth.argmax(0, keepdims=True), len(worth))
    worth[(np.bincount(forest.trees, leaving) > 0) & (worth > APART_VOXELS * web.voxel_um)] = np.inf
    # A piece pays for the gap to its parent, which comes before it.
    ends = np.sort(np.argsort(pieces.rows)[forest.trees[gaps]], axis=1)
    upward, costs = pieces.parents[ends[:, 1]] == ends[:, 0], np.zeros(len(worth))
    costs[ends[upward, 1]] = BRIDGE_COST * np.linalg.norm(
        np.subtract(*points[gaps[upward].T]), axis=1
    )
    paying = pieces.rows[pieces.reached(pieces.gains(worth[pieces.rows] - costs) >= 0)]
    kept = np.isin(forest.trees, paying)
    return forest.only(kept), (np.cumsum(kept) - 1)[gaps[kept[gaps].all(axis=1)]]


def _neurites(web: Web, forest: Forest) -> Forest:
    """Pruned, and without the specks that are not worth the way to them."""
    forest = web.pruned(forest, web.usual_light)
    roots = np.flatnonzero(forest.parents < 0)
    gains = forest.gains(_worth(web, forest))
    main = roots[gains[roots].argmax()]
    gains[roots] -= APART_VOXELS * web.voxel_um
    gains[main] = np.inf
    return forest.only(forest.reached(gains >= 0))


def _skeleton(web: Web, forest: Forest) -> Skeleton:
    """The soma becomes one node, and the rest is smoothed. Tips and stems stay where they are."""
    inside, centre = web.in_soma[forest.rows], web.in_soma[0] & (forest.rows == 0)
    stems = inside[forest.parents] & (forest.parents >= 0)
    forest = Forest(forest.rows, np.where(stems, centre.argmax(), forest.parents))
    forest, stems = forest.only(centre | ~inside), stems[centre | ~inside]
    nodes, centre = chosen(web.nodes, forest.rows), centre[centre | ~inside]
    links = graph_of(forest.edges[~stems[forest.edges[:, 0]]], len(stems))
    links = links + links.T
    degrees = links.sum(axis=1)[:, None]
    shapes = np.column_stack([nodes["points"], nodes["radii"]]).astype(float)
    free = degrees > (1, 1, 1, 0)
    for _ in range(SMOOTHINGS):
        shapes = np.where(free, (shapes + links @ shapes / degrees.clip(1)) / 2, shapes)
    sizes = np.bincount(forest.trees, np.where(centre, np.inf, 1))[forest.trees]
    order = np.lexsort((forest.trees, -sizes))
    parents = np.append(np.argsort(order), -1)[forest.parents[order]]
    soma, bridges = bool(centre.any()), nodes["bridged"][order]
    return Skeleton(shapes[order, :3], shapes[order, 3], parents, soma, bridges)
