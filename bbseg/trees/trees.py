"""Traced trees, and what is measured on them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from bbseg.read.text.swc import DENDRITE, NEURITES, SOMA, Tree

# What `measure` gives, with each column's type.
MEASURES = {
    "cable_length_um": float,
    "branch_points": int,
    "pieces": int,
    "tips": int,
    "longest_path_um": float,
    "bridged_um": float,
    **dict.fromkeys(("soma_z_um", "soma_y_um", "soma_x_um", "soma_radius_um"), float),
    **{f"{name}_length_um": float for name in NEURITES},
}


@dataclass(frozen=True)
class Skeleton(Tree):
    """A neuron in µm. The rows of each piece are together, and the main piece comes first."""

    soma: bool  # whether row 0 is a soma, at its centre and with its radius
    bridged: np.ndarray  # whether each node lies on a path between two pieces of the label
    types: np.ndarray  # each node's in an SWC file


def untyped(tree: Tree, soma: bool = False, bridged: np.ndarray | None = None) -> Skeleton:
    """With every neurite as a dendrite."""
    types = np.full(len(tree.parents), DENDRITE)
    types[: int(soma)] = SOMA
    bridged = np.zeros(len(types), bool) if bridged is None else bridged
    return Skeleton(tree.points, tree.radii, tree.parents, soma, bridged, types)


def edge_lengths(tree: Tree) -> np.ndarray:
    """From each node to its parent; 0 for a root."""
    steps = np.linalg.norm(tree.points - tree.points[tree.parents], axis=1)
    return np.asarray(steps * (tree.parents >= 0))


def cable_length(tree: Tree) -> float:
    return float(edge_lengths(tree).sum())


def measure(tree: Skeleton) -> dict[str, float]:
    """The MEASURES. As in NeuroM, a neurite starts at the soma's surface, which is no fork."""
    count, below = len(tree.parents), np.flatnonzero(tree.parents >= 0)
    lengths = edge_lengths(tree) * (tree.parents >= tree.soma)
    children = np.bincount(tree.parents[below], minlength=count)
    ends = np.array([tree.parents[below], below], np.int32)
    links = csr_array((lengths[below], tuple(ends)), shape=(count, count))
    paths = dijkstra(links, indices=0)
    soma = [*tree.points[0], tree.radii[0]] if tree.soma else [np.nan] * 4
    values = (
        lengths.sum(),
        (children[below] > 1).sum(),
        count - len(below),
        (children[below] == 0).sum(),
        paths[np.isfinite(paths)].max(),
        lengths @ tree.bridged,
        *soma,
        *(lengths @ (tree.types == kind) for kind in NEURITES.values()),
    )
    return {name: kind(value) for (name, kind), value in zip(MEASURES.items(), values, strict=True)}


def separate(tree: Skeleton) -> list[Skeleton]:
    """Each piece on its own."""
    starts = np.flatnonzero(tree.parents < 0).tolist()
    return [
        Skeleton(
            tree.points[a:b],
            tree.radii[a:b],
            np.maximum(tree.parents[a:b] - a, -1),
            tree.soma and a == 0,
            tree.bridged[a:b],
            tree.types[a:b],
        )
        for a, b in zip(starts, [*starts[1:], None], strict=True)
    ]


def points_along(tree: Tree, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Points at most `step` apart along the cable, and the length that each stands for."""
    return samples_along(tree, step)[:2]


def samples_along(tree: Tree, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `points_along`, and for each point the node on whose edge to its parent it lies."""
    nodes = np.arange(len(tree.parents))
    parents = np.where(tree.parents < 0, nodes, tree.parents)
    lengths = edge_lengths(tree)
    counts = np.maximum(np.ceil(lengths / step), 1).astype(np.int64)
    edge = np.repeat(nodes, counts)
    share = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge] + 0.5) / counts[edge]
    points = tree.points[edge] + share[:, None] * (tree.points[parents] - tree.points)[edge]
    return points, (lengths / counts)[edge], edge
