"""The layer of skeletons, which are computed as they are needed."""

import napari
import numpy as np

from bbseg.execution.runner import Runner
from bbseg.io.folder import Table
from bbseg.io.ome import neuron_colours
from bbseg.skeletons.blockwise import skeletonise
from bbseg.viewer.source import Source

# The surest neurons are drawn, up to so many voxels in all.
DRAWN_VOXELS = 3_000_000
Key = tuple[int, int]  # a neuron and its voxels, which change with any edit of it


class Skeletons:
    def __init__(self, viewer: napari.Viewer, source: Source) -> None:
        self.store, self._wanted = source.store, list[Key]()
        self._known: dict[Key, np.ndarray] = {}
        width = min(self.store.geometry.voxel_size_um) / 2
        self.layer = viewer.add_vectors(
            ndim=3,
            name="skeletons",
            vector_style="line",
            edge_width=width,
            opacity=1,
            units=source.units,
        )
        self._drawn: list[Key] = []
        self.layer.events.visible.connect(self._draw)

    def follow(self, neurons: Table) -> None:
        """Stop showing those that have changed."""
        order = np.argsort(-neurons["confidence"], kind="stable")
        order = order[neurons["voxels"][order].cumsum() <= DRAWN_VOXELS]
        self._wanted = list(
            zip(*(neurons[n][order].tolist() for n in ("neuron", "voxels")), strict=True)
        )
        if set(self._known) - set(self._wanted):
            self.add({})

    def missing(self) -> list[Key]:
        return [key for key in self._wanted if key not in self._known]

    def compute(self, keys: list[Key]) -> dict[Key, np.ndarray]:
        """Each skeleton as (n, 2, 3) starts and steps. This takes a pass over their blocks."""
        sizes, found = dict(keys), {}
        neurons = np.intersect1d([*sizes], self.store.supervoxels().checked_ids())
        for neuron, tree in skeletonise(Runner(), self.store, neurons):
            starts, ends = (
                tree.points[tree.parents >= 0],
                tree.points[tree.parents[tree.parents >= 0]],
            )
            found[neuron, sizes[neuron]] = np.stack([starts, ends - starts], axis=1)
        return found

    def add(self, found: dict[Key, np.ndarray]) -> None:
        every = self._known | found
        self._known = {key: every[key] for key in self._wanted if key in every}
        self._draw()

    def _draw(self) -> None:
        # napari fails if a hidden layer's vectors become fewer.
        if not self.layer.visible or self._drawn == [*self._known]:
            return
        self._drawn, vectors = [*self._known], list(self._known.values())
        self.layer.data = np.concatenate([np.empty((0, 2, 3)), *vectors])
        if len(self.layer.data):
            colours = neuron_colours([neuron for neuron, _ in self._known]) / 255
            self.layer.edge_color = np.repeat((1 + colours) / 2, [*map(len, vectors)], axis=0)
