"""Skeletons: thinned in overlapping blocks, then joined into trees neuron by neuron."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from bbseg.execution.runner import Runner
from bbseg.grid import Block, Geometry
from bbseg.io.store import IMAGE, Store
from bbseg.io.swc import Tree
from bbseg.kernels.columns import rows_by_group
from bbseg.skeletons.thinning import Canvas, Line
from bbseg.skeletons.trees import grow_trees
from bbseg.stages.calibrate import used_channels
from bbseg.stages.masks import blocks_of, points_in, voxels_of

HALO = 24  # neighbours find the same centre line for neurites up to about this thick
BATCH_VOXELS = 2**28  # bounds the centre lines that are held in memory at once
# A stretch of centre line, and the light at each of its voxels.
Lit = tuple[Line, np.ndarray]


def skeletonise(runner: Runner, store: Store, neurons: np.ndarray) -> Iterator[tuple[int, Tree]]:
    """Each of `neurons` with its skeleton, in µm in the whole stack's frame, in no fixed order."""
    table = store.supervoxels()
    summary = table.summary()
    sizes = summary["voxels"][np.searchsorted(summary["neuron"], neurons)]
    batches = (np.cumsum(sizes) - sizes) // BATCH_VOXELS
    for batch in np.unique(batches):
        members = neurons[batches == batch]
        blocks = blocks_of(store, members)
        lines: dict[int, list[Lit]] = defaultdict(list)
        for found in runner.map("centre lines", _centre_lines, blocks, store, members):
            for neuron, line in found.items():
                lines[neuron].append(line)
        yield from runner.map("skeletons", _join, list(lines.items()), store.geometry)
        # Two blocks can each place the centre of a speck on the other's side of the seam.
        for neuron in set(members.tolist()) - set(lines):
            centre = points_in(store, table.of_neurons(np.array([neuron])), 1)[0]
            radius_um = np.array([min(store.geometry.voxel_size_um) / 2])
            lit = Line(centre[None], radius_um, 2 * radius_um), np.ones(1)
            yield _join((neuron, [lit]), store.geometry)


def _centre_lines(block: Block, store: Store, members: np.ndarray) -> dict[int, Lit]:
    box = block.grown(HALO, store.geometry.shape)
    points, owners = voxels_of(store, members, box)
    canvas = Canvas(box.shape, store.geometry.voxel_size_um)
    lines, places = {}, []
    for neuron, rows in rows_by_group(owners).items():
        mask = points[rows]
        line = canvas.centre_line(mask)
        centres = line.voxels + np.array(box.start, np.int32)
        own = ((centres >= block.start) & (centres < block.stop)).all(axis=1)
        if own.any():
            lines[neuron] = Line(centres[own], line.radii_um[own], line.heights_um[own])
            places.append(_nearest_in(mask, line.voxels[own], box) + box.start)
    if not lines:
        return {}
    light = _light_at(store, np.concatenate(places))
    shares = np.split(light, np.cumsum(list(map(len, places)))[:-1])
    return dict(zip(lines, zip(lines.values(), shares, strict=True), strict=True))


def _nearest_in(mask: np.ndarray, voxels: np.ndarray, box: Block) -> np.ndarray:
    """A centre line in a dark lumen or nucleus has the light of its wall."""
    flat = [np.ravel_multi_index(tuple(each.T), box.shape) for each in (voxels, mask)]
    if (outside := ~np.isin(flat[0], flat[1])).any():
        voxels[outside] = mask[KDTree(mask, balanced_tree=False).query(voxels[outside])[1]]
    return voxels


def _light_at(store: Store, voxels: np.ndarray) -> np.ndarray:
    """The image above its background, summed over the channels that label neurons."""
    box, channels = Block.around(voxels, voxels + 1), used_channels(store)
    values = store.read(IMAGE, box)[:, *(voxels - box.start).T].T.astype(np.float32)
    if store.tables.exists("calibration.npz"):
        values -= store.tables.read_table("calibration")["level"]
    return np.asarray(np.nan_to_num(values[:, channels], posinf=0).clip(0).sum(axis=1))


def _join(item: tuple[int, list[Lit]], geometry: Geometry) -> tuple[int, Tree]:
    neuron, (lines, lights) = item[0], zip(*item[1], strict=True)
    line = Line(*map(np.concatenate, zip(*lines, strict=True)))
    tree = grow_trees(line, np.concatenate(lights), np.array(geometry.voxel_size_um))
    return neuron, Tree(tree.points + geometry.origin_um, tree.radii, tree.parents)
