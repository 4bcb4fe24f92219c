"""A user of the proofreading panel."""

import numpy as np
from qtpy.QtCore import QPoint, Qt

from bbseg.store.frame import first_voxel

PATIENCE_MS = 120_000
LEFT, SHIFT, PLAIN = (
    Qt.MouseButton.LeftButton,
    Qt.KeyboardModifier.ShiftModifier,
    Qt.KeyboardModifier.NoModifier,
)


class User:
    """Points are voxels of the whole stack."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.dock = viewer.window.add_plugin_dock_widget("bbseg", "Proofread")[1]
        self.canvas = viewer.window._qt_viewer.canvas
        self.wait(lambda: self.dock.panel and self.dock.panel.reader.neurons)
        self.panel, self.reader = self.dock.panel, self.dock.panel.reader
        store = self.reader.store
        self.size_um, self.corner = store.geometry.voxel_size_um, first_voxel(store)

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)

    def press(self, key):
        self.qtbot.keyClick(self.canvas.native, key)
        self.wait(lambda: not self.reader.busy)

    def click(self, voxel, modifier=PLAIN):
        place, camera = np.multiply(voxel, self.size_um), self.viewer.scene.camera
        if self.viewer.dims.ndisplay == 2:
            self.viewer.dims.set_point(0, place[0])
        y, x = (place[1:] - camera.center[1:]) * camera.zoom
        at = self.canvas.native.rect().center() + QPoint(round(x), round(y))
        self.qtbot.wait(450)  # or it would be a double click
        self.qtbot.mouseClick(self.canvas.native, LEFT, modifier, at)

    def click_row(self, row, modifier=PLAIN):
        table = self.panel.list
        at = table.visualRect(table.model().index(row, 1)).center()
        self.qtbot.mouseClick(table.viewport(), LEFT, modifier, at)

    def sees(self, *voxels):
        """The labels in the slice on the screen."""
        self.viewer.dims.set_point(0, voxels[0][0] * self.size_um[0])
        self.viewer.screenshot(flash=False)  # drawing chooses the part that is read
        layer = self.viewer.layers["neurons"]
        at = np.subtract(voxels, self.corner + layer.corner_pixels[0] * layer.multiscale)
        return layer._slice.image.raw[*at[:, 1:].T].tolist()
