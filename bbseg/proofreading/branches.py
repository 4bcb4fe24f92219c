"""Cutting a neuron where a user points, along its tree."""

import numpy as np
from scipy.spatial import KDTree

from bbseg.files.folder import Table
from bbseg.kernels.columns import rows_of
from bbseg.kernels.vectors import lengths
from bbseg.proofreading.additions import LIKE_HUE
from bbseg.proofreading.request import Request
from bbseg.store.frame import steadied
from bbseg.store.layout import Store
from bbseg.store.masks import middles
from bbseg.trees import shaping
from bbseg.trees.colours import unit
from bbseg.trees.field import Field
from bbseg.trees.stage import tree_of
from bbseg.trees.trees import Skeleton, edge_lengths
from bbseg.workers.runner import Runner

# Points say where a cut falls if they are within so many working pixels along the tree.
POINTED_PIXELS = 40


def between(
    runner: Runner, store: Store, rows: Table, request: Request, ends: np.ndarray
) -> np.ndarray | None:
    """Marks the second point's side among the `rows` of one neuron, if the points say where.

    `ends` are the points' supervoxels.
    """
    points, at = (
        steadied(store, [seed.points_um[0] for seed in request.seeds]),
        rows_of(rows["id"], ends),
    )
    most_um = POINTED_PIXELS * Field.of(store).size_um[1:].min()
    if np.linalg.norm(points[0] - points[1]) > most_um or rows["soma"][at].all():
        return None
    if not (tree := tree_of(runner, store, int(rows["neuron"][0]))):
        return None
    alike = np.linalg.norm(np.subtract(*unit(rows["colour"][at]))) < LIKE_HUE
    if (side := _side(tree, points, most_um, bool(alike))) is None:
        return None
    places = steadied(
        store, middles(rows) * store.geometry.voxel_size_um + store.geometry.origin_um
    )
    branch = side[KDTree(tree.points).query(places)[1]]
    if tree.soma:
        branch[rows["soma"] & (lengths(places - tree.points[0]) < tree.radii[0])] = side[0]
    branch[at] = False, True
    return np.asarray(branch)


def _side(tree: Skeleton, points: np.ndarray, most_um: float, alike: bool) -> np.ndarray | None:
    """Marks the second point's nodes, after a cut just beyond the fork that is midway.

    A bridge between points that are not `alike` in colour is no fork: there the colours decide.
    """
    a, b = (_ancestors(tree, shaping.nearest_node(tree, point)) for point in points)
    # Each stands for the edge to its parent.
    way = np.setxor1d(a, b)
    steps = edge_lengths(tree)[way] * (tree.parents[way] >= tree.soma)
    if (
        a[-1] != b[-1]
        or not len(way)
        or steps.sum() > most_um
        or (tree.bridged[way].any() and not alike)
    ):
        return None
    upper = tree.points[tree.parents[way]]
    uneven = np.abs(lengths(upper - points[0]) - lengths(upper - points[1]))
    forks = shaping.sections(tree)[way] == way
    cut = way[np.lexsort((np.isin(way, a), uneven, ~forks))[0]]
    return np.asarray(shaping.beyond(tree, cut) == (cut in b))


def _ancestors(tree: Skeleton, node: int) -> list[int]:
    """From the node itself to its root."""
    found = [node]
    while (node := int(tree.parents[node])) >= 0:
        found.append(node)
    return found
