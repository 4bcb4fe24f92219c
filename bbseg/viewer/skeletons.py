"""The layer of skeletons, which are read or traced as they are needed."""

from collections.abc import Sequence

import napari
import numpy as np

from bbseg.files.folder import Table
from bbseg.read.text.swc import APICAL, AXON
from bbseg.store.frame import steadied
from bbseg.store.ome import neuron_colours
from bbseg.trees.kept import KeptTrees
from bbseg.trees.stage import skeletonise
from bbseg.trees.trees import Skeleton
from bbseg.viewer.source import Source
from bbseg.workers.runner import Runner

# Edited neurons are drawn, and then the surest, up to so many voxels in all.
DRAWN_VOXELS = 3_000_000
Key = tuple[int, int]  # a neuron and its version
# Other nodes have their neuron's colour.
TYPE_COLOURS = {AXON: (1, 0, 1), APICAL: (1, 0.6, 0.1)}
ROOT_VOXELS = 3  # the least reach of the cross on a root


class Skeletons:
    def __init__(self, viewer: napari.Viewer, source: Source) -> None:
        self.store, self._wanted = source.store, list[Key]()
        self._known: dict[Key, np.ndarray] = {}
        self._unedited: set[Key] | None = None
        # In voxels, so that each node shows in the slice that is nearest to it.
        self.layer = viewer.add_vectors(
            ndim=3,
            name="skeletons",
            vector_style="line",
            edge_width=0.5,
            opacity=1,
            blending="translucent_no_depth",
            **source.placing(0),
        )
        self._drawn: list[Key] = []
        self.layer.events.visible.connect(self._draw)

    def follow(self, neurons: Table, alone: Sequence[int] | None) -> None:
        """Show those `alone`, or as many as may be if it is None; but none that has changed."""
        if not neurons:
            return
        keys = list(zip(neurons["neuron"].tolist(), neurons["version"].tolist(), strict=True))
        if self._unedited is None:
            self._unedited = set(keys)
        if alone is None:
            order = np.argsort(-neurons["confidence"], kind="stable")
            fitting = order[
                neurons["voxels"][order].cumsum() - neurons["voxels"][order] < DRAWN_VOXELS
            ]
            surest = {keys[row] for row in fitting}
            self._wanted = [key for key in keys if key in surest or key not in self._unedited]
        else:
            self._wanted = [key for key in keys if key[0] in alone]
        self._known = {key: self._known[key] for key in keys if key in self._known}
        self._draw()

    def missing(self) -> list[Key]:
        return [key for key in self._wanted if key not in self._known]

    def compute(self, keys: list[Key]) -> dict[Key, np.ndarray]:
        """Each skeleton as (n, 3, 3) starts, steps and colours. Tracing reads its blocks."""
        table, versions = self.store.supervoxels(), dict(keys)
        # A later edit may have removed some already.
        neurons, found = np.intersect1d(table.checked_ids(), list(versions)), {}
        if self.store.input_trouble:  # which the user has been told
            kept = KeptTrees(self.store, table, neurons)
            neurons = neurons[[bool(kept.read(neuron)) for neuron in neurons.tolist()]]
            found = dict.fromkeys(keys, np.empty((0, 3, 3)))
        for neuron, tree in skeletonise(Runner(), self.store, neurons):
            found[neuron, versions[neuron]] = self._vectors(neuron, tree)
        return found

    def _vectors(self, neuron: int, tree: Skeleton) -> np.ndarray:
        geometry, below = self.store.geometry, tree.parents >= 0
        points = (
            steadied(self.store, tree.points, back=True) - geometry.origin_um
        ) / geometry.voxel_size_um
        colours = np.tile((1 + neuron_colours([neuron]) / 255) / 2, (len(points), 1))
        for kind, colour in TYPE_COLOURS.items():
            colours[tree.types == kind] = colour
        cable = np.stack([points, points[tree.parents] - points, colours], axis=1)[below]
        reach = max(tree.radii[0] / geometry.voxel_size_um[2] * tree.soma, ROOT_VOXELS)
        arms = reach / 2**0.5 * np.array([(0, 1, 1), (0, 1, -1)])
        cross = np.stack([points[0] - arms, 2 * arms, colours[[0, 0]]], axis=1)
        return np.concatenate([cable, cross])

    def add(self, found: dict[Key, np.ndarray]) -> None:
        # Edits may have come in between, and an undo would bring back the old key.
        self._known |= {key: vectors for key, vectors in found.items() if key in self._wanted}
        self._draw()

    def _draw(self) -> None:
        shown = [key for key in self._wanted if key in self._known]
        # napari fails if a hidden layer's vectors become fewer.
        if not self.layer.visible or self._drawn == shown:
            return
        vectors = np.concatenate([np.empty((0, 3, 3)), *(self._known[key] for key in shown)])
        self._drawn, self.layer.data = shown, vectors[:, :2]
        if len(vectors):
            self.layer.edge_color = vectors[:, 2]
