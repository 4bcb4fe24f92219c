"""The ends of a neuron's tree at which it may go on."""

import numpy as np

from bbseg.store.frame import steadied
from bbseg.store.layout import Store
from bbseg.trees.shaping import sections
from bbseg.trees.stage import tree_of
from bbseg.trees.trees import edge_lengths
from bbseg.workers.runner import Runner

# An end within so many voxels of a face has left the field, and one so near another is the same.
NEAR_VOXELS = 3


def open_tips(store: Store, neuron: int, visited: list[np.ndarray]) -> np.ndarray:
    """(n, 3) voxels, without those `visited`. The end of the longest plain stretch comes first."""
    if not (tree := tree_of(Runner(), store, neuron)):
        return np.empty((0, 3), int)
    geometry, section = store.geometry, sections(tree)
    children = np.bincount(tree.parents[tree.parents >= 0], minlength=len(section))
    is_end = children == (tree.parents < 0)
    is_end[0] &= not tree.soma
    stretches = np.bincount(section, edge_lengths(tree))[section[is_end]]
    ends = steadied(store, tree.points[is_end][np.argsort(-stretches, kind="stable")], back=True)
    voxels = np.rint((ends - geometry.origin_um) / geometry.voxel_size_um).astype(int)
    room = np.minimum(voxels, np.subtract(geometry.shape, 1) - voxels)
    leaving = (room < NEAR_VOXELS)[:, np.greater(geometry.shape, 4 * NEAR_VOXELS)].any(axis=1)
    apart = np.linalg.norm(voxels[:, None] - np.reshape(visited, (-1, 3)), axis=2)
    return np.asarray(voxels[~leaving & (apart > NEAR_VOXELS).all(axis=1)])
