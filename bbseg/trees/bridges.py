"""Joining a neuron's pieces along the brightest paths in its colour."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from skimage.graph import MCP_Geometric

from bbseg.grid import Block, Shape
from bbseg.kernels.columns import Columns, chosen
from bbseg.kernels.groups import best_rows
from bbseg.trees.colours import own_light, unit
from bbseg.trees.forests import Forest, components
from bbseg.trees.ridge_graph import RidgeGraph
from bbseg.trees.ridges import FAINTEST

# The (c, z, y, x) light in a box, on a grid that is so many times as coarse as the working grid.
Reader = Callable[[Block, int], np.ndarray]
Path = tuple[int, Columns, int]

# A path may stray this far from the box around its gap: so many voxels, plus a share of the gap.
STRAY_VOXELS, STRAY = 5, 0.25
MOST_VOXELS = 40**3  # a larger box is searched on a coarser grid
# A step costs one over the square of this, plus its light as a share of that at the ends.
FLOOR = 0.15
# Light is dark if it rises above the box's median by under this share of what the ends do, or by
# under so many median deviations.
DARK, NOISES = 0.05, 3.0
# Two pieces that both leave the field may meet outside it. They are joined only if they are this
# near, and the way between them is dark for no more than so many voxels, or their ends face each
# other: over their last voxels, each runs within this cosine of the way across.
NEAR_VOXELS, DARK_VOXELS = 40, 8
COURSE_VOXELS, FACING = 8, 0.85
SMOOTHING_PIXELS = 0.7


def bridged(
    graph: RidgeGraph,
    forest: Forest,
    gaps: np.ndarray,
    leaving: np.ndarray,
    read: Reader,
    shape: Shape,
) -> RidgeGraph:
    """`graph` with paths over the `gaps` in `forest`, whose ends may be `leaving` the field."""
    nodes, piece = chosen(graph.nodes, forest.rows), forest.trees
    sets, paths = DisjointSet(range(piece.max() + 1)), []
    leaves, index = np.bincount(piece, leaving) > 0, KDTree(nodes["voxels"])
    for a, b in gaps.tolist():
        one, other, ends = sets[piece[a]], sets[piece[b]], nodes["voxels"][[a, b]]
        gap, optional = np.linalg.norm(ends[0] - ends[1]), leaves[one] and leaves[other]
        if one == other or (optional and gap > NEAR_VOXELS):
            continue
        box = Block.around(ends, ends + 1).grown(int(STRAY_VOXELS + STRAY * gap), shape)
        near = _rows_in(index, box)
        present, which = np.unique(piece[near], return_inverse=True)
        joined = np.array([sets[each] for each in present.tolist()])[which]
        sides = near[joined == one], near[joined == other]
        start, path, stop = _brightest(nodes, *sides, box, read, graph.size_um)
        dark = _dark_length(path, nodes["points"][start]) > DARK_VOXELS * graph.voxel_um
        if not (optional and dark) or _facing(index, piece, a, b):
            sets.merge(one, other)
            leaves[sets[one]] = leaves[one] or leaves[other]
            paths.append((forest.rows[start], path, forest.rows[stop]))
    return graph.with_paths(paths)


def _rows_in(index: KDTree, box: Block) -> np.ndarray:
    middle = np.add(box.start, box.stop) / 2
    near = np.array(index.query_ball_point(middle, max(box.shape) / 2, np.inf, return_sorted=True))
    return near[((index.data[near] >= box.start) & (index.data[near] < box.stop)).all(axis=1)]


def _facing(index: KDTree, piece: np.ndarray, a: int, b: int) -> bool:
    for end, beyond in ((a, b), (b, a)):
        near = np.array(index.query_ball_point(index.data[end], COURSE_VOXELS))
        course = index.data[end] - index.data[near[piece[near] == piece[end]]].mean(axis=0)
        across = index.data[beyond] - index.data[end]
        # A node in the midst of a neurite has no course: the rest lies to both sides.
        if course @ across <= FACING * np.linalg.norm(course).clip(1) * np.linalg.norm(across):
            return False
    return True


def gaps_in(points: np.ndarray, forest: Forest) -> np.ndarray:
    """(m, 2) nodes that would join all its trees, the nearest first. One of each is an end."""
    pairs, piece, ends = [np.empty((0, 2), int)], forest.trees, forest.ends
    while count := piece.max():
        # Any two pieces differ in some bit of their numbers.
        found = []
        for bit in range(int(count).bit_length()):
            for side in (piece >> bit & 1 == 0, piece >> bit & 1 == 1):
                others, own = np.flatnonzero(side), ends[~side[ends]]
                nearest = KDTree(points[others], balanced_tree=False).query(points[own])[1]
                found.append(np.column_stack([own, others[nearest]]))
        near = np.concatenate(found)
        near = np.concatenate([near, near[:, ::-1]])
        apart = np.linalg.norm(points[near[:, 0]] - points[near[:, 1]], axis=1)
        pairs.append(near[best_rows(piece[near[:, 0]], -apart)])
        piece = components(piece[pairs[-1]], count + 1)[piece]
    every = np.concatenate(pairs)
    apart = np.linalg.norm(points[every[:, 0]] - points[every[:, 1]], axis=1)
    return every[np.argsort(apart, kind="stable")]


def _brightest(
    nodes: Columns,
    starts: np.ndarray,
    stops: np.ndarray,
    box: Block,
    read: Reader,
    size_um: np.ndarray,
) -> Path:
    """The best path in `box` from any of `starts` to any of `stops`, in their colour."""
    coarser = math.ceil((math.prod(box.shape) / MOST_VOXELS) ** (1 / 3))
    box, colour = (
        box.coarser((coarser,) * 3),
        unit(nodes["colour"][np.append(starts, stops)].sum(axis=0)),
    )
    mixed = ndimage.gaussian_filter(
        read(box, coarser), (0, *SMOOTHING_PIXELS * size_um[2] / size_um)
    )
    light = own_light(np.moveaxis(mixed, 0, -1), colour).clip(FAINTEST)
    first, last = (nodes["voxels"][rows] // coarser - box.start for rows in (starts, stops))
    usual = min(np.median(light[*first.T]), np.median(light[*last.T]))
    median = np.median(light)
    background = min(median, usual / 2)  # the box may lie within a thick neurite
    rise, noise = (light - background).clip(0), max(np.median(np.abs(light - median)), FAINTEST)
    least = max(DARK * (usual - background), NOISES * noise)
    share = (rise / max(usual - background, least / FLOOR)).clip(0, 1)
    search = MCP_Geometric((FLOOR + share) ** -2, sampling=tuple(size_um))
    costs = search.find_costs(first, last, find_all_ends=False)[0]
    way = np.array(search.traceback(last[stop := costs[*last.T].argmin()]))
    start = np.flatnonzero((first == way[0]).all(axis=1))[0]
    way = way[1:-1]
    voxels, count = (way + box.start) * coarser + (coarser - 1) / 2, len(way)
    path = {
        "voxels": voxels.astype(np.int32),
        "points": voxels * size_um,
        "light": light[*way.T],
        "relief": np.zeros(count, np.float32),
        "colour": np.tile(colour, (count, 1)),
        "widths_um": np.tile(nodes["widths_um"][[starts[start], stops[stop]]].min(0), (count, 1)),
        "radii": np.full(count, nodes["radii"][[starts[start], stops[stop]]].min()),
        "soma": np.full(count, np.inf),
        "bridged": np.ones(count, bool),
        "dark": rise[*way.T] < least,
    }
    return starts[start], path, stops[stop]


def _dark_length(path: Columns, start: np.ndarray) -> float:
    steps = np.diff(np.vstack([start, path["points"]]), axis=0)
    return float(np.linalg.norm(steps, axis=1) @ path["dark"])
