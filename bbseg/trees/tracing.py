"""From one neuron's ridges, gathered from all blocks, to its tree."""

import numpy as np

from bbseg.grid import Shape
from bbseg.kernels.columns import Columns, chosen
from bbseg.kernels.groups import best_rows
from bbseg.read.text.swc import Tree
from bbseg.supervoxels.somata.bodies import Somata
from bbseg.trees.bridges import Reader, bridged, gaps_in
from bbseg.trees.forests import Forest, components, graph_of
from bbseg.trees.loops import untangled
from bbseg.trees.pruning import DIM
from bbseg.trees.ridge_graph import RidgeGraph
from bbseg.trees.ridges import FAINTEST
from bbseg.trees.trees import Skeleton, untyped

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
    graph = RidgeGraph.of(ridge, soma, size_um)
    forest = graph.pruned(graph.spanned(graph.cores()), usual=FAINTEST)
    if (forest.parents < 0).sum() > 1:
        forest, gaps = _worth_searching(graph, forest, _leaving(graph, forest, shape))
        graph = bridged(graph, forest, gaps, _leaving(graph, forest, shape), read, shape)
        forest = _neurites(graph, graph.spanned(_main_roots(graph, forest)))
    spanning = graph.spanned(_roots(graph, forest, _leaving(graph, forest, shape)))
    forest = _neurites(graph, spanning)
    if rewired := untangled(graph, spanning, forest):
        forest = _neurites(graph, rewired)
    return _skeleton(graph, forest)


def _leaving(graph: RidgeGraph, forest: Forest, shape: Shape) -> np.ndarray:
    """Which nodes are ends at the field's edge."""
    ends, leaving = chosen(graph.nodes, forest.rows[forest.ends]), np.zeros(len(forest.rows), bool)
    room = np.minimum(ends["points"], np.subtract(shape, 1) * graph.size_um - ends["points"])
    near = room < ends["widths_um"][:, [0, 1, 1]] / 2 + EDGE_VOXELS * graph.size_um
    leaving[forest.ends] = near[:, np.greater(shape, THINNEST_VOXELS)].any(axis=1)
    return leaving


def _main_roots(graph: RidgeGraph, forest: Forest) -> np.ndarray:
    """In each piece of `graph`, the root of the tree with the soma, or else with most light."""
    roots = forest.rows[forest.parents < 0]
    light = np.bincount(forest.trees, graph.nodes["light"][forest.rows])
    light = np.where(graph.in_soma[roots], np.inf, light[forest.trees[forest.parents < 0]])
    return roots[best_rows(graph.pieces[roots], light)]


def _roots(graph: RidgeGraph, forest: Forest, leaving: np.ndarray) -> np.ndarray:
    """Of each tree: the soma, or the stoutest neurite that leaves the field, or the largest."""
    nodes, steps = chosen(graph.nodes, forest.rows), graph.steps(forest)
    section = components(forest.edges[(forest.degrees[forest.edges] <= 2).all(axis=1)], len(steps))
    light = np.bincount(section, steps * nodes["light"] * nodes["widths_um"][:, 1])[section]
    stoutness = light / (np.bincount(section, steps)[section] + TRUNK_VOXELS * graph.voxel_um)
    score = np.full(len(steps), -1.0)
    score[forest.ends] = light[forest.ends]
    score[leaving] = light.max() + stoutness[leaving]
    score[(forest.parents < 0) & graph.in_soma[forest.rows]] = np.inf
    return forest.rows[best_rows(forest.trees, score)]


def _worth(graph: RidgeGraph, forest: Forest) -> np.ndarray:
    """What each node adds to its tree, in µm of bright cable."""
    nodes = chosen(graph.nodes, forest.rows)
    worth = (nodes["relief"] / (DIM * graph.usual_light)).clip(0, 1)
    worth = graph.steps(forest) * (worth - BRIDGE_COST * nodes["bridged"] - nodes["dark"])
    return np.where(graph.in_soma[forest.rows], np.inf, worth)


def _worth_searching(
    graph: RidgeGraph, forest: Forest, leaving: np.ndarray
) -> tuple[Forest, np.ndarray]:
    """The pieces that would pay for a bright bridge, and the gaps among them."""
    points, worth = (
        graph.nodes["points"][forest.rows],
        np.bincount(forest.trees, _worth(graph, forest)),
    )
    gaps = gaps_in(points, forest)
    pieces = Forest.along(forest.trees[gaps], worth.argmax(0, keepdims=True), len(worth))
    worth[(np.bincount(forest.trees, leaving) > 0) & (worth > APART_VOXELS * graph.voxel_um)] = (
        np.inf
    )
    # A piece pays for the gap to its parent, which comes before it.
    ends = np.sort(np.argsort(pieces.rows)[forest.trees[gaps]], axis=1)
    upward, costs = pieces.parents[ends[:, 1]] == ends[:, 0], np.zeros(len(worth))
    costs[ends[upward, 1]] = BRIDGE_COST * np.linalg.norm(
        np.subtract(*points[gaps[upward].T]), axis=1
    )
    paying = pieces.rows[pieces.reached(pieces.gains(worth[pieces.rows] - costs) >= 0)]
    kept = np.isin(forest.trees, paying)
    return forest.only(kept), (np.cumsum(kept) - 1)[gaps[kept[gaps].all(axis=1)]]


def _neurites(graph: RidgeGraph, forest: Forest) -> Forest:
    """Pruned, and without the specks that are not worth the way to them."""
    forest = graph.pruned(forest, graph.usual_light)
    roots = np.flatnonzero(forest.parents < 0)
    gains = forest.gains(_worth(graph, forest))
    main = roots[gains[roots].argmax()]
    gains[roots] -= APART_VOXELS * graph.voxel_um
    gains[main] = np.inf
    return forest.only(forest.reached(gains >= 0))


def _skeleton(graph: RidgeGraph, forest: Forest) -> Skeleton:
    """The soma becomes one node, and the rest is smoothed. Tips and stems stay where they are."""
    inside, centre = graph.in_soma[forest.rows], graph.in_soma[0] & (forest.rows == 0)
    stems = inside[forest.parents] & (forest.parents >= 0)
    forest = Forest(forest.rows, np.where(stems, centre.argmax(), forest.parents))
    forest, stems = forest.only(centre | ~inside), stems[centre | ~inside]
    nodes, centre = chosen(graph.nodes, forest.rows), centre[centre | ~inside]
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
    return untyped(Tree(shapes[order, :3], shapes[order, 3], parents), soma, bridges)
