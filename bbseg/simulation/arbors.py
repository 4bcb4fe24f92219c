"""Neuron shapes: generated arbors, and radii for tracings that have none. All lengths are µm."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bbseg.read.text.swc import Tree
from bbseg.simulation.settings import Simulation

LARGEST_REACH_UM = 250.0
STRATUM_UM = 2.5  # σ of a flat arbor's depth
NODE_STEP_UM = 1.5
MEANDER_UM = 0.6
SOMA_RADIUS_UM = (4.0, 6.0)
FIELD_POINTS = 4096  # as many at a time as stay in the processor's cache


class Soma(NamedTuple):
    centre_um: np.ndarray  # z, y, x
    radius_um: float


@dataclass(frozen=True)
class Cell(Tree):
    """A tree that has a soma."""

    soma_rows: tuple[int, ...]  # the nodes that make it up


def grow(rng: np.random.Generator, settings: Simulation, targets: int) -> Tree:
    """An arbor around the origin that reaches `targets` random points."""
    reach = reach_um(settings)
    directions = rng.normal(size=(targets + 1, 3))
    flat = settings.layout == "slab"
    directions[:, 0] *= not flat
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = directions * reach * rng.random((targets + 1, 1)) ** (1 / 2 if flat else 1 / 3)
    if flat:
        ripple = smooth_field(rng, points, 12.0) + 0.3 * rng.normal(size=len(points))
        points[:, 0] = np.minimum(STRATUM_UM, reach[0] / 4) * ripple
    points[0] = 0
    return with_radii(connected(rng, points), settings.radius_um * rng.uniform(0.85, 1.15))


def connected(rng: np.random.Generator, points: np.ndarray) -> Tree:
    """A tree without radii through `points`, the first of which is its root.

    Each point is joined to the root by the path with the least sum of cubed steps. That lies
    between the shortest cable and the shortest paths, as real dendrites do.
    """
    steps, near = KDTree(points).query(points, min(16, len(points)))
    rows = np.repeat(np.arange(len(points)), near.shape[1])
    graph = sparse.csr_array((steps.ravel() ** 3, (rows, near.ravel())))
    cost, parents = dijkstra(graph, directed=False, indices=0, return_predecessors=True)
    order = np.argsort(cost)[: np.isfinite(cost).sum()]
    row = np.full(len(points), -1)
    row[order] = np.arange(len(order))
    tree = Tree(points[order], np.zeros(len(order)), np.append(-1, row[parents[order[1:]]]))
    return _relaxed(rng, subdivided(tree, NODE_STEP_UM))


def reach_um(settings: Simulation) -> np.ndarray:
    """Half-axes of a generated arbor: most of the stack, up to the size of a real neuron."""
    depth, *sides = settings.size_um
    return np.minimum(0.75 * np.array([depth, max(sides), max(sides)]), LARGEST_REACH_UM)


def with_radii(tree: Tree, tip_radius_um: float) -> Tree:
    """Give nodes that have no radius one that grows with the cable they carry."""
    carried = subtree_sums(tree.parents, edge_lengths(tree))
    tapered = tip_radius_um * (1 + 1.6 * (carried / max(carried.max(), 1e-9)) ** 0.4)
    return replace(tree, radii=np.where(tree.radii > 0, tree.radii, tapered))


def with_soma(rng: np.random.Generator, tree: Tree) -> Cell:
    """Make the first root a cell body."""
    radii = tree.radii.copy()
    root = np.argmax(tree.parents < 0)
    radii[root] = max(radii[root], rng.uniform(*SOMA_RADIUS_UM))
    return Cell(tree.points, radii, tree.parents, (int(root),))


def parents_or_self(tree: Tree) -> np.ndarray:
    return np.where(tree.parents < 0, np.arange(len(tree.parents)), tree.parents)


def edge_lengths(tree: Tree) -> np.ndarray:
    """Each node's distance from its parent; 0 for a root."""
    return np.linalg.norm(tree.points - tree.points[parents_or_self(tree)], axis=1)


def subdivided(tree: Tree, step_um: float) -> Tree:
    """The same shape with no edge longer than `step_um`."""
    above = parents_or_self(tree)
    pieces = np.maximum(np.ceil(edge_lengths(tree) / step_um), 1).astype(np.int64)
    last = np.cumsum(pieces) - 1
    node = np.repeat(np.arange(len(pieces)), pieces)
    back = (last[node] - np.arange(len(node))) / pieces[node]
    points = tree.points[node] + back[:, None] * (tree.points[above] - tree.points)[node]
    # A neurite leaves a cell body at its own width, not as a cone as wide as the body.
    start_radii = np.minimum(tree.radii[above], 2 * tree.radii)
    radii = tree.radii[node] + back * (start_radii - tree.radii)[node]
    parents = np.arange(len(node)) - 1
    parents[last - pieces + 1] = np.where(tree.parents < 0, -1, last[above])
    return Tree(points, radii, parents)


def smooth_field(rng: np.random.Generator, points: np.ndarray, scale: float) -> np.ndarray:
    """A random function with unit variance and features `scale` wide, at (n, 3) points."""
    waves = 12
    slopes, phases = rng.normal(size=(waves, 3)) / scale, 2 * np.pi * rng.random((waves, 1))
    field = np.empty(len(points), np.float32)
    for start in range(0, len(points), FIELD_POINTS):
        part = slice(start, start + FIELD_POINTS)
        field[part] = np.cos((slopes @ points[part].T + phases).astype(np.float32)).sum(axis=0)
    return field * (2 / waves) ** 0.5


def subtree_sums(parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each node's value plus its descendants', by doubling the generations covered."""
    sums, ancestors = values.astype(float), parents
    for _ in range(len(parents).bit_length()):
        has = ancestors >= 0
        sums = sums + np.bincount(ancestors[has], sums[has], len(sums))
        ancestors = np.where(has, ancestors[ancestors], -1)
    return sums


def _relaxed(rng: np.random.Generator, tree: Tree) -> Tree:
    """Round the corners, main branches most, and let the straight stretches meander."""
    count = len(tree.parents)
    above, child = parents_or_self(tree), np.flatnonzero(tree.parents >= 0)
    pull = subtree_sums(tree.parents, np.ones(count))[child]
    below = sparse.csr_array((pull, (above[child], child)), shape=(count, count))
    total = below.sum(axis=1)
    inner = (total > 0) & (tree.parents >= 0)
    bends = np.stack([smooth_field(rng, tree.points, 3.0) for _ in range(3)], axis=1)
    points = tree.points + MEANDER_UM * (bends - bends[0])
    for _ in range(4):
        between = (points[above] + (below @ points) / total.clip(1)[:, None]) / 2
        points[inner] += 0.6 * (between - points)[inner]
    return Tree(points, tree.radii, tree.parents)
