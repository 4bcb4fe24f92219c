"""Skeletons: ridges are found in overlapping blocks, and joined into trees neuron by neuron."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from bbseg.errors import BbsegError
from bbseg.grid import Block
from bbseg.kernels.columns import Columns, chosen, rows_by_group, stacked
from bbseg.read.in_place import with_input
from bbseg.read.text.swc import Tree
from bbseg.store.layout import Store
from bbseg.store.masks import points_in
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.trees import bodies
from bbseg.trees.batches import Shares, gathered
from bbseg.trees.field import Field
from bbseg.trees.kept import KeptTrees
from bbseg.trees.radii import radii_um
from bbseg.trees.ridges import SMOOTHING_PIXELS, Canvas
from bbseg.trees.tracing import trace
from bbseg.trees.trees import Skeleton, untyped
from bbseg.workers.runner import Runner

HALO = 16  # in working voxels; neighbours find the same ridge in neurites up to about this thick
BATCH_VOXELS = 2**26  # bounds the ridges that are held in memory at once
# A profile that is so many times as tall for its width as usual lies along its neurite.
STEEP = 1.5
READERS = 8  # an object store answers each request slowly


def skeletonise(
    runner: Runner, store: Store, neurons: np.ndarray
) -> Iterator[tuple[int, Skeleton]]:
    """Each of `neurons` with its skeleton, in µm in the whole stack's frame, in no fixed order.

    Only those that have changed since they were last traced are traced again.
    """
    table, left = store.supervoxels(), []
    labels, kept = table.fingerprint(), KeptTrees(store, table, neurons)
    with ThreadPoolExecutor(READERS) as pool:
        for neuron, tree in zip(
            neurons.tolist(), pool.map(kept.read, neurons.tolist()), strict=True
        ):
            if tree is None:
                left.append(neuron)
            else:
                yield neuron, tree
    if not left:
        return
    if (store := with_input(store)).input_trouble:
        raise BbsegError(f"Trees are traced in the image. {store.input_trouble}")
    field, drawings = Field.of(store), kept.drawings
    in_block = partial(_ridges, field=field, replaced=drawings.replaced)
    margin = 4 * max(field.bins)
    for batch in gathered(runner, store, np.array(left), "ridges", in_block, margin, BATCH_VOXELS):
        # An edit that came in between must not be kept under the name of what was before it.
        sound = {n: all(share["labels"] == labels for share in shares) for n, shares in batch}
        specks = {n for n, shares in batch if not any(len(share["light"]) for share in shares)}
        for neuron in sorted(specks):
            speck = None if drawings.is_imported(neuron) else _speck(store, table, neuron)
            yield neuron, drawings.applied(neuron, speck)
        traced = [item for item in batch if item[0] not in specks]
        for neuron, tree in runner.map("skeletons", _tree, traced, field):
            store.check_current()
            if sound[neuron]:
                kept.write(neuron, tree)
            yield neuron, drawings.applied(neuron, tree)


def tree_of(runner: Runner, store: Store, neuron: int) -> Skeleton | None:
    """None if it cannot be traced, since the image is out of reach."""
    neurons = np.array([neuron])
    if tree := KeptTrees(store, store.supervoxels(), neurons).read(neuron):
        return tree
    if (store := with_input(store)).input_trouble:
        return None
    return dict(skeletonise(runner, store, neurons))[neuron]


def _ridges(
    block: Block, neurons: np.ndarray, field: Field, replaced: np.ndarray
) -> dict[int, Columns]:
    """Also the rows of the `somata` that a neuron fills, and the `labels` that were seen."""
    core, table = field.within(block), field.store.supervoxels()
    if not all(core.shape):
        return {}
    box = core.grown(HALO, field.shape)
    labelled = field.labelled(table, box, neurons)
    voxels, supervoxels, owners = (each[~np.isin(labelled[1], replaced)] for each in labelled)
    if not len(voxels):
        return {}
    box = Block.around(voxels, voxels + 1).grown(HALO, field.shape).common(box)
    canvas, found = Canvas(field.light(box), field.shot, field.size_um), {}
    somata = field.somata()
    near = np.flatnonzero(_inside(np.rint(somata.centre / field.size_um), core, 1))
    for neuron, rows in rows_by_group(owners).items():
        rows = rows[canvas.distinct(voxels[rows] - box.start)]
        ridge = canvas.ridge(voxels[rows] - box.start, supervoxels[rows])
        for name in ("voxels", "points"):
            ridge[name] += np.array(box.start, np.int32)
        own = near[bodies.owned(somata.chosen(near), voxels[rows], field.size_um)]
        about = {"somata": own, "labels": np.array([table.fingerprint()])}
        found[neuron] = chosen(ridge, _inside(ridge["voxels"], core, 0)) | about
    return found


def _inside(voxels: np.ndarray, box: Block, margin: int) -> np.ndarray:
    return np.asarray(((voxels + margin >= box.start) & (voxels - margin < box.stop)).all(axis=1))


def _tree(item: Shares, field: Field) -> tuple[int, Skeleton]:
    neuron, shares = item
    ridge, size_um = stacked(shares), field.size_um
    del ridge["labels"]
    found = field.somata().chosen(np.unique(ridge.pop("somata")))
    ridge = chosen(ridge, np.lexsort(ridge["voxels"].T))  # blocks arrive in any order
    ridge["points"] = ridge["points"] * size_um
    heights, widths = ridge["widths_um"].T
    np.minimum(heights, STEEP * field.thin_um[0] / field.thin_um[1] * widths, out=heights)
    pixel_um, sizes = size_um[1:].min(), (np.subtract(field.shape, 1) * size_um, field.thin_um[1])
    ridge["radii"] = radii_um(widths, field.thin_um, pixel_um, SMOOTHING_PIXELS * pixel_um)
    tree = trace(ridge, bodies.soma_of(found, ridge, *sizes), field.light, field.shape, size_um)
    if not tree.soma and len((bulb := bodies.bulb_at_root(tree, ridge, *sizes)).centre):
        tree = trace(ridge, bulb, field.light, field.shape, size_um)
    return neuron, replace(tree, points=tree.points + field.origin_um)


def _speck(store: Store, table: Supervoxels, neuron: int) -> Skeleton:
    """Two blocks can each place the only peak of a speck on the other's side of the seam."""
    geometry, rows = store.geometry, table.of_neurons(np.array([neuron]))
    points = points_in(store, rows, 1) * geometry.voxel_size_um + geometry.origin_um
    radii = np.array([min(geometry.voxel_size_um) / 2])
    return untyped(Tree(points, radii, np.array([-1])))
