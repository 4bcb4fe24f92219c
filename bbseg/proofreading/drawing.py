"""Plans of the edits that shape a tree: a traced path, an imported tree, a root and a type."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bbseg.errors import BbsegError
from bbseg.grid import Block
from bbseg.kernels.vectors import lengths
from bbseg.light.denoising.stage import unmixing
from bbseg.proofreading.additions import Additions
from bbseg.proofreading.places import SNAP_VOXELS, check_inside, look_up, supervoxel_at
from bbseg.proofreading.plans import Plan
from bbseg.proofreading.request import Request, Seed
from bbseg.read.in_place import with_input
from bbseg.read.text.swc import Tree
from bbseg.store.edit_log import Log
from bbseg.store.frame import steadied
from bbseg.store.layout import SECOND_OWNERS, Store
from bbseg.store.older_formats import settings_of
from bbseg.store.supervoxel_table import Supervoxels
from bbseg.trees import drawings, paths, shaping
from bbseg.trees.colours import unit
from bbseg.trees.field import Field
from bbseg.trees.forests import Forest, graph_of
from bbseg.trees.radii import radii_um
from bbseg.trees.stage import tree_of
from bbseg.trees.trees import Skeleton, cable_length, points_along, untyped
from bbseg.workers.runner import Runner

# In working pixels: how far apart a path's ends may be, and how far it may stray from the box
# around them, which is so many plus a share of their distance.
LONGEST_PIXELS, STRAY_PIXELS, STRAY = 200, 8, 0.2
SOMA_PIXELS = 48  # a soma is sought within so many of the point


@dataclass(frozen=True)
class Pen:
    store: Store
    table: Supervoxels
    log: Log
    runner: Runner

    def plan(self, request: Request) -> Plan:
        if request.action == "trace":
            return self._trace(*request.seeds)
        if request.action == "swc":
            return self._import(*request.seeds)
        return self._mark(request.action, *request.seeds)

    def _steady(self, *seeds: Seed) -> np.ndarray:
        return steadied(self.store, [point for seed in seeds for point in seed.points_um])

    def _owner(self, seed: Seed, on_tree: bool = False) -> tuple[int, int]:
        """The supervoxel and the neuron at a point. The last path may end within another neuron."""
        supervoxel, geometry = 0, self.store.geometry
        for last in [entry for entry in self.log.applied if entry.action == "trace"][-1:]:
            voxel = (self._steady(seed)[0] - geometry.origin_um) / geometry.voxel_size_um
            if math.dist(drawings.read(self.store, last.drawing)["points"][-1], voxel) <= 1:
                supervoxel = last.subjects[0]
        supervoxel = supervoxel or (
            self._meant(seed) if on_tree else supervoxel_at(self.store, seed)
        )
        if not (neuron := int(self.table.neurons_at(np.array([supervoxel]))[0])):
            raise BbsegError(
                f"The point {seed.name} is on light that has no label. Choose one on a neuron, or "
                "first make that light a neuron with --move."
            )
        return supervoxel, neuron

    def _meant(self, seed: Seed) -> int:
        """Of the two supervoxels that may share a voxel, that whose tree is nearer."""
        first, geometry = supervoxel_at(self.store, seed), self.store.geometry
        voxel = np.rint(np.subtract(seed.points_um, geometry.origin_um) / geometry.voxel_size_um)
        box = Block.around(voxel.astype(int), voxel.astype(int) + 1)
        ids = np.array([first, self.store.read(SECOND_OWNERS, box).item()])
        if not (neurons := self.table.neurons_at(ids)).all() or neurons[0] == neurons[1]:
            return first
        trees = [tree_of(self.runner, self.store, neuron) for neuron in neurons.tolist()]
        apart = [lengths(t.points - self._steady(seed)).min() if t else np.inf for t in trees]
        return int(ids[np.argmin(apart)])

    def _mark(self, action: str, seed: Seed) -> Plan:
        (supervoxel, neuron), point, radius = self._owner(seed, True), self._steady(seed)[0], 0.0
        outcome = f"Marked the branch of neuron {neuron} at {seed.name} as {action}."
        if action == "root":
            outcome = f"Neuron {neuron} now has its root at {seed.name}."
        elif action == "soma":
            point, radius = self._ball_at(point, neuron)
            outcome = f"Neuron {neuron} now has a soma of radius {radius:.1f} µm at {seed.name}."
        node = untyped(Tree(point[None], np.array([radius]), np.array([-1])))
        rows = self.table.rows(ids := np.array([supervoxel]))
        drawing = drawings.table_of(self.store, node, ids)
        return Plan(rows, rows["neuron"], rows["confidence"], outcome, (supervoxel,), drawing)

    def _ball_at(self, point: np.ndarray, neuron: int) -> tuple[np.ndarray, float]:
        """The centre and radius of the label's widest disc, in any slice, that reaches `point`."""
        field = Field.of(self.store)
        box = _around(field, point[None], SOMA_PIXELS)
        mask = np.zeros(box.shape, bool)
        mask[*(field.labelled(self.table, box, np.array([neuron]))[0] - box.start).T] = True
        filled = (np.pad(ndimage.binary_fill_holes(plane), 1) for plane in mask)
        depth = np.array([ndimage.distance_transform_edt(p, field.size_um[1:]) for p in filled])
        voxels = np.argwhere(depth := depth[:, 1:-1, 1:-1])
        places, radii = (voxels + box.start) * field.size_um + field.origin_um, depth[*voxels.T]
        radii = radii * (lengths(places - point) <= radii + SNAP_VOXELS * field.size_um.max())
        if not radii.any():
            raise BbsegError(f"Neuron {neuron} has no label at that point. Choose one in its soma.")
        return places[radii >= 0.9 * radii.max()].mean(axis=0), float(radii.max())

    def _trace(self, start: Seed, stop: Seed) -> Plan:
        if (store := with_input(self.store)).input_trouble:
            raise BbsegError(f"Paths are traced in the image. {store.input_trouble}")
        check_inside(store, stop)
        field, (supervoxel, neuron) = Field.of(store), self._owner(start)
        points = self._path(field, self._steady(start, stop), neuron)
        radius = radii_um(field.thin_um[1:], field.thin_um, field.size_um[1:].min(), 0)
        path = untyped(Tree(points, radius.repeat(len(points)), np.arange(len(points)) - 1))
        owners = np.full(len(points), supervoxel)
        said = f"Traced {cable_length(path):.1f} µm into neuron {neuron}."
        plan = Additions(field, self.table, self.log, neuron).along(path, owners, said, points[-1])
        reach = np.maximum(field.thin_um[[0, 1, 1]] / 2, field.size_um) * 1.5
        more = {"reach": reach / store.geometry.voxel_size_um}
        drawing = drawings.table_of(store, path, owners, **more)
        return replace(plan, subjects=(supervoxel,), drawing=drawing)

    def _path(self, field: Field, ends: np.ndarray, neuron: int) -> np.ndarray:
        """Its (n, 3) points in µm, in the neuron's colour."""
        pixel_um = field.size_um[1:].min()
        if not 1 <= (pixels := math.dist(*ends) / pixel_um) <= LONGEST_PIXELS:
            raise BbsegError(
                f"The points are {pixels * pixel_um:.3g} µm apart, and a path here takes from "
                f"{pixel_um:.2g} to {LONGEST_PIXELS * pixel_um:.3g} µm. Trace a long one in steps."
            )
        box = _around(field, ends, STRAY_PIXELS + STRAY * pixels)
        light = paths.above_background(field.light(box), field.size_um)
        colour = self._colour(field, neuron)
        voxels = np.rint((ends - field.origin_um) / field.size_um).astype(int) - box.start
        voxels = voxels.clip(0, np.subtract(box.shape, 1))
        way = paths.brightest_path(light, colour, voxels, field.size_um)[1:-1] + box.start
        return np.vstack([ends[0], way * field.size_um + field.origin_um, ends[1]])

    def _colour(self, field: Field, neuron: int) -> np.ndarray:
        """As it is in the field's light, which is not unmixed."""
        summary = self.table.summary()
        colour = summary["colour"][summary["neuron"] == neuron][0, field.channels]
        if mixing := settings_of(self.store.record()).correction.mixing:
            colour = np.linalg.solve(unmixing(np.array(mixing), field.gain), colour)
        return unit(colour)

    def _import(self, seed: Seed) -> Plan:
        radii, types, parents = np.transpose(seed.nodes)
        read = untyped(Tree(self._steady(seed), radii.clip(0), parents.astype(int)))
        tree = shaping.with_plain_soma(replace(read, types=types.astype(int)))
        ids = look_up(self.store, steadied(self.store, tree.points, back=True)).nearest
        field, (neuron, old) = Field.of(self.store), self._mended(seed, ids)
        owners = _spread(tree, ids * (self.table.neurons_at(ids) == neuron))
        pixel_um = field.size_um[1:].min()
        known = points_along(old, pixel_um)[0]
        added = KDTree(np.vstack([known, old.points])).query(tree.points)[0] > 2 * pixel_um
        near = KDTree(old.points).query(tree.points)[1]
        tree = replace(tree, bridged=old.bridged[near] & ~added)
        new = replace(tree, parents=np.where(added | added[tree.parents], tree.parents, -1))
        said = (
            f"Neuron {neuron} now has the tree of {seed.name}, with {cable_length(tree):,.0f} µm "
            f"of cable in place of {cable_length(old):,.0f}."
        )
        plan = Additions(field, self.table, self.log, neuron).along(new, owners, said)
        own = self.table.of_neurons(np.array([neuron]))["id"]
        replaces = np.union1d(own, plan.rows["id"][plan.neuron == neuron])
        drawing = drawings.table_of(self.store, tree, owners, replaces=replaces)
        return replace(plan, subjects=tuple(np.unique(owners).tolist()), drawing=drawing)

    def _mended(self, seed: Seed, ids: np.ndarray) -> tuple[int, Skeleton]:
        """The neuron that has most of the nodes' supervoxels, and its present tree."""
        neurons = self.table.neurons_at(ids)
        if not neurons.any():
            raise BbsegError(f"{seed.name} lies on no neuron. SWC files are read in µm.")
        names, counts = np.unique(neurons[neurons > 0], return_counts=True)
        if old := tree_of(self.runner, self.store, neuron := int(names[counts.argmax()])):
            return neuron, old
        raise BbsegError(f"Trees are traced in the image. {with_input(self.store).input_trouble}")


def _around(field: Field, points_um: np.ndarray, pixels: float) -> Block:
    """The working voxels within so many pixels of the box around some points."""
    voxels = np.rint((points_um - field.origin_um) / field.size_um).astype(int)
    voxels = voxels.clip(0, np.subtract(field.shape, 1))
    margins = np.ceil(pixels * field.size_um[1:].min() / field.size_um).astype(int)
    return Block.around(voxels, voxels + 1).grown(margins.tolist(), field.shape)


def _spread(tree: Skeleton, owners: np.ndarray) -> np.ndarray:
    """A node without an owner takes that of the nearest along the tree, or else in space."""
    known = np.flatnonzero(owners)
    links = graph_of(Forest(np.arange(len(owners)), tree.parents).edges, len(owners))
    along = dijkstra(links, False, known, return_predecessors=True, min_only=True)[2]
    across = known[KDTree(tree.points[known]).query(tree.points)[1]]
    return np.asarray(owners[np.where(along >= 0, along, across)])
