"""Dendritic spines, which belong to a neuron's voxels but not to its tree or centre line."""

import numpy as np

from bbseg.read.text.swc import Tree
from bbseg.simulation import arbors
from bbseg.simulation.raster import Raster
from bbseg.simulation.scene import Neuron

THINNEST_SPINY_UM = 0.3  # radius; what is thinner is taken for an axon
NECK_RADIUS_UM = (0.04, 0.1)
HEAD_RADIUS_UM = (0.15, 0.42)
LENGTH_UM = (0.3, 1.7)  # from the shaft's surface to the head's centre
BARE_SOMA_RADII = 2.0  # a soma and the start of its stems bear none


def grow(rng: np.random.Generator, neuron: Neuron, per_um: float) -> Tree:
    """A neck of two nodes and a head of one for each spine, square to the shaft."""
    tree = neuron.tree
    spiny = tree.radii >= THINNEST_SPINY_UM
    if soma := neuron.soma:
        away = np.linalg.norm(tree.points - soma.centre_um, axis=1)
        spiny &= away > BARE_SOMA_RADII * soma.radius_um
    counts = rng.poisson(per_um * arbors.edge_lengths(tree) * spiny)
    node, count = np.repeat(np.arange(len(counts)), counts), counts.sum()
    shaft = tree.points[tree.parents[node]] - tree.points[node]
    bases = tree.points[node] + rng.random((count, 1)) * shaft
    outward = np.cross(shaft, rng.normal(size=(count, 3)))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    heads = bases + outward * (tree.radii[node] + rng.uniform(*LENGTH_UM, count))[:, None]
    necks, roots = rng.uniform(*NECK_RADIUS_UM, count), np.full(count, -1)
    return Tree(
        np.concatenate([bases, heads, heads]),
        np.concatenate([necks, necks, rng.uniform(*HEAD_RADIUS_UM, count)]),
        np.concatenate([roots, np.arange(count), roots]),
    )


def added(shaft: Raster, spines: Raster) -> tuple[Raster, np.ndarray]:
    """The voxels of both, and which of them are a spine's alone."""
    spines = spines._replace(centre=np.zeros_like(spines.centre))
    both = [np.concatenate(columns) for columns in zip(shaft, spines, strict=True)]
    first = np.unique(both[0], return_index=True)[1]
    return Raster(*(column[first] for column in both)), first >= len(shaft.flat)
