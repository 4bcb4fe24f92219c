"""The layer of skeletons, which are read or traced as they are needed."""

from collections.abc import Sequence

import napari
import numpy as np

from bbseg.files.folder import Table
from bbseg.store.ome import neuron_colours
from bbseg.trees.kept import KeptTrees
from bbseg.trees.stage import skeletonise
from bbseg.viewer.source import Source
from bbseg.workers.runner import Runner

# Edited neurons are drawn, and then the surest, up to so many voxels in all.
DRAWN_VOXELS = 3_000_000
Key = tuple[int, int]  # a neuron and its voxels, which change with any edit of it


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
        keys = list(zip(neurons["neuron"].tolist(), neurons["voxels"].tolist(), strict=True))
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
        """Each skeleton as (n, 2, 3) starts and steps. Tracing takes a pass over its blocks."""
        geometry, summary, found = self.store.geometry, self.store.supervoxels().summary(), {}
        sizes = dict(zip(summary["neuron"].tolist(), summary["voxels"].tolist(), strict=True))
        # A later edit may have changed some already.
        neurons = np.array(sorted(n for n, voxels in keys if sizes.get(n) == voxels), np.int64)
        if self.store.input_trouble:  # which the user has been told
            kept = KeptTrees(self.store, self.store.supervoxels(), neurons)
            neurons = neurons[[bool(kept.read(neuron)) for neuron in neurons.tolist()]]
            found = dict.fromkeys(keys, np.empty((0, 2, 3)))
        for neuron, tree in skeletonise(Runner(), self.store, neurons):
            points = (tree.points - geometry.origin_um) / geometry.voxel_size_um
            starts, ends = points[tree.parents >= 0], points[tree.parents[tree.parents >= 0]]
            found[neuron, sizes[neuron]] = np.stack([starts, ends - starts], axis=1)
        return found

    def add(self, found: dict[Key, np.ndarray]) -> None:
        self._known |= found
        self._draw()

    def _draw(self) -> None:
        shown = [key for key in self._wanted if key in self._known]
        # napari fails if a hidden layer's vectors become fewer.
        if not self.layer.visible or self._drawn == shown:
            return
        self._drawn, vectors = shown, [self._known[key] for key in shown]
        self.layer.data = np.concatenate([np.empty((0, 2, 3)), *vectors])
        if len(self.layer.data):
            colours = neuron_colours([neuron for neuron, _ in shown]) / 255
            self.layer.edge_color = np.repeat((1 + colours) / 2, [*map(len, vectors)], axis=0)
