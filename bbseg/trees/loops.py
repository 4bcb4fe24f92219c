"""Where an arbor touches itself: finding the loops that a tree has left open, to open them anew.

The brightest way to a node may be a short cut through such a place. The neurite that was cut
short then ends in a tip that touches the rest of the tree.
"""

import numpy as np

from bbseg.kernels.groups import best_rows
from bbseg.trees.forests import Forest
from bbseg.trees.junctions import reconnected
from bbseg.trees.ridge_graph import RidgeGraph

# A tip touches a neurite if the way there keeps this share of their light, and is no longer than so
# many of the neuron's usual widths. Along the tree, it must be further away than so many.
TOUCHING, TOUCH_WIDTHS, LOOP_WIDTHS = 0.5, 4.0, 6.0


def untangled(graph: RidgeGraph, spanning: Forest, forest: Forest) -> Forest | None:
    """`forest`, pruned from `spanning`, as the neurites run; None if it does not touch itself.

    The result may have stubs to prune.
    """
    width_um = float(np.median(graph.nodes["widths_um"][forest.rows, 1]))
    closing = _closing_edges(graph, spanning, forest, width_um)
    if not len(closing):
        return None
    edges = np.unique(np.sort(np.concatenate([forest.rows[forest.edges], closing]), axis=1), axis=0)
    roots = forest.rows[forest.parents < 0]
    return Forest.along(reconnected(graph, edges, roots, width_um), roots, len(graph))


def _closing_edges(
    graph: RidgeGraph, spanning: Forest, forest: Forest, width_um: float
) -> np.ndarray:
    """The edges that lead from tips, through pruned nodes, to another part of the tree."""
    light, points = graph.nodes["light"], graph.round_points
    row, above = np.full(len(graph), -1), np.arange(len(graph))
    row[forest.rows] = np.arange(len(forest.rows))
    children, parents = spanning.rows[spanning.edges].T
    above[children] = np.where(row[children] >= 0, children, parents)
    # Each node's nearest ancestor in the forest, and the least light and the length on the way.
    anchor, least, way = above, light, np.linalg.norm(points - points[above], axis=1)
    while (anchor != anchor[anchor]).any():
        anchor, least, way = anchor[anchor], np.minimum(least, least[anchor]), way + way[anchor]
    is_tip = np.append((forest.degrees == 1) & (forest.parents >= 0), False)
    pairs = np.concatenate([graph.edges, graph.edges[:, ::-1]])
    pairs = pairs[is_tip[row[anchor[pairs[:, 0]]]] & (row[anchor[pairs[:, 1]]] >= 0)]
    lit = least[pairs].min(axis=1) >= TOUCHING * light[anchor[pairs]].min(axis=1)
    pairs = pairs[lit & (way[pairs].sum(axis=1) <= TOUCH_WIDTHS * width_um)]
    steps = np.linalg.norm(points[forest.rows] - points[forest.rows[forest.parents]], axis=1)
    pairs = pairs[_further(forest, steps, row[anchor[pairs]], LOOP_WIDTHS * width_um)]
    # One link for each tip, and one for two tips that face each other.
    ease = least[pairs].min(axis=1) / (way[pairs].sum(axis=1) + width_um)
    pairs = pairs[best_rows(anchor[pairs[:, 0]], ease)]
    pairs = pairs[np.unique(np.sort(anchor[pairs], axis=1), axis=0, return_index=True)[1]]
    found, nodes = [pairs], pairs.ravel()
    while len(nodes := nodes[row[nodes] < 0]):
        found.append(np.column_stack([nodes, above[nodes]]))
        nodes = above[nodes]
    return np.concatenate(found)


def _further(forest: Forest, steps: np.ndarray, pairs: np.ndarray, limit: float) -> np.ndarray:
    """Which (m, 2) `pairs` of one tree are further apart along it than `limit`."""
    (low, high), walked = np.sort(pairs, axis=1).T, np.zeros(len(pairs))
    left = forest.trees[low] == forest.trees[high]
    # Parents come first, so the higher row is never the common ancestor.
    while (left := left & (low != high) & (walked <= limit)).any():
        walked[left] += steps[high[left]]
        above = np.where(left, forest.parents[high], high)
        low, high = np.minimum(low, above), np.maximum(low, above)
    return np.asarray(walked > limit)
