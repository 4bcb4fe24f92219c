"""Cell bodies in a stack without neurites, whose tree is a soma alone."""

import numpy as np

from bbseg.kernels.columns import chosen, rows_by_group, stacked
from bbseg.kernels.contacts import relative_sides
from bbseg.read.text.swc import Tree
from bbseg.store.layout import Store
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.trees.field import Field
from bbseg.trees.trees import Skeleton, untyped


def balls(store: Store, table: Supervoxels, neurons: np.ndarray) -> dict[int, Skeleton]:
    """By neuron, for those of a stack of cell bodies."""
    if not (store.table("facts")["body"] and len(neurons)):
        return {}
    rows = table.of_neurons(neurons)
    rows, field = chosen(rows, rows["voxels"] > 0), Field.of(store)
    graph = stacked(
        chosen(
            {name: found[name] for name in ("place", "place_square", "voxels")},
            rows["id"][at] - 1 - store.parts.firsts[part],
        )
        for part, at in store.parts.holding(rows["id"]).items()
        for found in [store.parts.read("graph", part)]
    )
    sides = relative_sides(field.size_um / store.geometry.correction)
    scale, corner = (
        field.size_um / sides,
        store.table("extent")["start"] - np.array(field.inner.corner),
    )
    origin_um, found = field.origin_um + corner * store.geometry.voxel_size_um, {}
    for neuron, at in rows_by_group(rows["neuron"].astype(np.int64)).items():
        if rows["soma"][at].all():
            voxels = graph["voxels"][at].sum()
            centre = graph["place"][at].sum(axis=0) / voxels
            variances = graph["place_square"][at].sum(axis=0)[[3, 5]] / voxels - centre[1:] ** 2
            # A ball's variance is a fifth of its radius squared, and a voxel adds a twelfth.
            radius = np.sqrt(5 * np.mean((variances + sides[1:] ** 2 / 12) * scale[1:] ** 2))
            tree = Tree(origin_um + centre[None] * scale, np.array([radius]), np.array([-1]))
            found[neuron] = untyped(tree, soma=True)
    return found
