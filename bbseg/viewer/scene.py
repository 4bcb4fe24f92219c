"""What the canvas shows of a result: slices of all of it, or a close-up in 3-D."""

from collections.abc import Sequence
from typing import Any

import napari
import numpy as np
from napari.layers import Labels, Layer

from bbseg.grid import Block
from bbseg.viewer import picking
from bbseg.viewer.closeups import Closeup
from bbseg.viewer.source import Source, label_colours

MARK_VOXELS, DOT_VOXELS = 5, 2.5
MARK_TEXT = {"string": "{name}", "color": "white", "size": 16, "translation": [0, -3, 2]}


class Scene:
    def __init__(self, viewer: napari.Viewer, labels: Labels, trees: Layer) -> None:
        self.viewer, self.labels, self._trees = viewer, labels, trees
        self.source: Source = labels.metadata["bbseg"]
        self.closeup: Closeup | None = None
        self._selected: tuple[int, ...] = ()
        self._added: list[Layer] = []
        self._hidden: list[Layer] = []
        self._marks = self._add_points(
            "marks",
            MARK_VOXELS,
            features={"name": np.empty(0, str)},
            text=MARK_TEXT,
            face_color="transparent",
            border_color="white",
            border_width=0.15,
        )
        self._dots = self._add_points("preview", DOT_VOXELS, face_color="yellow", border_width=0)
        viewer.layers.selection.active = labels

    def refresh(self) -> None:
        """After an edit."""
        self.labels.refresh()
        if closeup := self.closeup:  # a path may have been drawn
            ids = self.source.supervoxels(closeup.level, closeup.box)
            self.closeup, self._ids = closeup._replace(supervoxels=ids), np.flatnonzero(ids)
        self._paint_closeup()

    def select(self, neurons: Sequence[int]) -> None:
        if tuple(neurons) != self._selected:
            self._selected = tuple(neurons)
            self.labels.colormap = label_colours(self._selected)
            self._paint_closeup()

    def mark(self, voxels: np.ndarray) -> None:
        self._marks.data = self.source.to_um(np.reshape(voxels, (-1, 3)))
        self._marks.features = {"name": np.array(["a", "b", "?"])[: len(self._marks.data)]}
        self._marks.selected_data = set()

    def dot(self, voxels: np.ndarray) -> None:
        """Show what an edit would move."""
        if len(voxels) or len(self._dots.data):
            self._dots.data = self.source.to_um(voxels)
            self._dots.selected_data = set()

    def go_to(self, voxel: np.ndarray) -> None:
        place = self.source.to_um(voxel)
        self.viewer.dims.set_point(0, place[0])
        self.viewer.scene.camera.center = tuple(place)

    def show(self, closeup: Closeup) -> None:
        viewer, placing = self.viewer, self.source.placing(closeup.level, closeup.box.start)
        self.closeup, self._ids = closeup, np.flatnonzero(closeup.supervoxels)
        labels = np.zeros(closeup.box.shape, np.uint16)
        if self._added and all(layer in viewer.layers for layer in self._added):
            for layer, data in zip(self._added, [*closeup.rgb, labels], strict=True):
                layer.data, layer.scale, layer.translate = (
                    data,
                    placing["scale"],
                    placing["translate"],
                )
        else:
            self._add(closeup, labels, placing)
        self._paint_closeup()
        self.go_to(
            np.mean([closeup.box.start, closeup.box.stop], 0) * self.source.factors[closeup.level]
        )
        sides_um = (placing["scale"] * closeup.box.shape)[1:]
        viewer.scene.camera.angles = (0, 0, 0)
        viewer.scene.camera.zoom = 0.9 * float((viewer.canvas.size / sides_um).min())

    def back_to_slices(self) -> None:
        if self.closeup is None:
            return
        camera, self.closeup = self.viewer.scene.camera, None
        centre, zoom = camera.center, camera.zoom
        self._remove(self._added)
        self.viewer.dims.ndisplay = 2
        self.viewer.dims.set_point(
            0, self._marks.data[-1, 0] if len(self._marks.data) else centre[0]
        )
        camera.center, camera.zoom = centre, zoom
        for layer in self._hidden:
            layer.visible = True
        self._added, self._hidden = [], []
        if self.labels in self.viewer.layers:
            self.viewer.layers.selection.active = self.labels

    def toggle_labels(self) -> None:
        layer = self._added[-1] if self._added else self.labels
        layer.visible = not layer.visible

    def close(self) -> None:
        self.back_to_slices()
        self._remove([self._marks, self._dots])

    def pick(self, event: Any) -> picking.Pick | None:
        """What is under a mouse event."""
        viewer, source, volume = self.viewer, self.source, self.closeup
        if viewer.dims.ndisplay == 2:
            return picking.in_slice(viewer, source, int(self.labels.data_level), event)
        if volume is None:
            level = len(source.factors) - 1
            box = Block(0, (0, 0, 0), source.shape(level))
            volume = Closeup(level, box, np.empty(0), source.supervoxels(level, box))
        return picking.in_volume(viewer, source, volume, self._selected, event)

    def _add_points(self, name: str, voxels: float, **look: Any) -> Any:
        size = voxels * min(self.source.store.geometry.voxel_size_um)
        look |= {"blending": "translucent_no_depth", "units": self.source.units}
        layer = self.viewer.add_points(ndim=3, name=name, size=size, **look)
        layer.editable = False
        return layer

    def _add(self, closeup: Closeup, labels: np.ndarray, placing: dict[str, Any]) -> None:
        viewer = self.viewer
        self._remove(self._added)
        on_top = [each for each in (self._trees, self._dots, self._marks) if each in viewer.layers]
        self._hidden += [each for each in viewer.layers if each.visible and each not in on_top]
        for layer in self._hidden:
            layer.visible = False
        look = {"blending": "additive", "contrast_limits": (0, 255), "gamma": 0.7} | placing
        self._added = [
            viewer.add_image(light, name=f"close-up, {name}", colormap=name, **look)
            for light, name in zip(closeup.rgb, ("red", "green", "blue"), strict=True)
        ]
        look = {"opacity": 0.3, "blending": "translucent_no_depth", "colormap": label_colours(())}
        self._added.append(viewer.add_labels(labels, name="close-up, neurons", **look | placing))
        self._added[-1].editable = False
        for layer in on_top:
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
        viewer.dims.ndisplay = 3

    def _paint_closeup(self) -> None:
        if self.closeup:
            neurons = self.source.table.neurons_at(self.closeup.supervoxels.flat[self._ids])
            labels = np.zeros(
                self.closeup.box.shape, np.uint16 if neurons.max(initial=0) < 2**16 else np.uint32
            )
            labels.flat[self._ids] = neurons * np.isin(neurons, self._selected)
            self._added[-1].data = labels

    def _remove(self, layers: list[Layer]) -> None:
        for layer in layers:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
