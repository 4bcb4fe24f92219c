"""The proofreading panel's widgets and keys."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import napari
from napari.qt import get_qapp
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import (
    QFileDialog,
    QGridLayout,
    QLabel,
    QMenu,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from bbseg.output.export.files import Export
from bbseg.proofreading.request import typing
from bbseg.read.text.swc import NEURITES
from bbseg.viewer.neuron_list import NeuronList
from bbseg.viewer.proofreader import Proofreader

NO_RESULT = "Drop a result of bbseg on this window, or make one with Plugins > bbseg > Segment."
INVITATION = "bbseg can show you where it is least sure."
HINT = "Click a neuron to select it, and Shift-click a second point."
ASKING_HINT = "Drag to turn the view. L hides the labels, and Esc shows the slices here."
Button = tuple[str, str, Callable[[], None], str]  # its name, key, action and tip
REPLIES = ("Same", "Different", "Unsure")
ONLY_LOOKING = ("Next", "Alone", "Slices", "Labels", "Tips", "Export")
EXPORTS = {
    "csv": ("Table (CSV)…", "neurons.csv"),
    "swc": ("Skeletons (SWC)…", ""),
    "meshes": ("Meshes (PLY)…", ""),
    "tiff": ("Labels (TIFF)…", "labels.tif"),
}


def plain_label(text: str = "") -> QLabel:
    """Messages hold paths and names, which must not be taken for markup."""
    label = QLabel(text, wordWrap=True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    return label


class ProofreadingPanel(QWidget):
    def __init__(self, reader: Proofreader) -> None:
        super().__init__()
        self.reader, self.buttons = reader, dict[str, QPushButton]()
        self.refusal, self.question, self.message = plain_label(), plain_label(), plain_label(HINT)
        self.refusal.setStyleSheet("color: #f0b429")
        self.refusal.hide()
        self.question.setStyleSheet("font-weight: bold")
        self.message.setMinimumHeight(48)
        self.list = NeuronList(math.prod(reader.store.geometry.voxel_size_um))

        layout = QVBoxLayout(self)
        layout.addWidget(self.refusal)
        layout.addWidget(self.question)
        replies = (
            ("Same", "S", partial(reader.reply, True), "a and b lie on one neuron"),
            ("Different", "D", partial(reader.reply, False), "a and b lie on different neurons"),
            ("Unsure", "K", partial(reader.reply, None), "Cannot tell; ask no more about this"),
            ("Next", "N", reader.ask, "Show the next question, of the selected neuron if any"),
        )
        layout.addLayout(self._buttons(2, *replies))
        layout.addWidget(self.list, stretch=1)
        actions: tuple[Button, ...] = (
            ("Alone", "A", reader.show_alone, "Show the selected neurons in 3-D"),
            ("Slices", "Esc", reader.back, "Back to the whole stack; again to select nothing"),
            ("Labels", "L", reader.scene.toggle_labels, "Hide or show the labels"),
            ("Merge", "M", reader.merge, "Join the selected neurons"),
            ("Cut", "X", reader.cut, "Divide a neuron between the points a and b"),
            ("Trace", "T", reader.trace, "Add the brightest path from a to b"),
            ("Root", "O", partial(reader.mark, "root"), "Root the tree at the last click"),
            ("Soma", "B", partial(reader.mark, "soma"), "Make the cell body there the root"),
            ("Tips", "W", reader.walk, "Walk to the selected neuron's next open tip"),
            *(
                (
                    name.title(),
                    str(kind),
                    partial(reader.mark, typing(name)),
                    "From the last click outwards",
                )
                for name, kind in NEURITES.items()
            ),
            ("Remove", "R", reader.remove, "Erase the selected neurons"),
            ("Checked", "C", reader.toggle_checked, "Mark the selected neurons; the CSV has it"),
            ("Undo", "U", reader.undo, "Take back the last edit"),
            ("Import", "I", self._import, "Take in an SWC file that was mended in another tool"),
        )
        grid = self._buttons(3, *actions)
        grid.addWidget(self._export_button(), *divmod(len(actions), 3))
        layout.addLayout(grid)
        layout.addWidget(self.message)

        self.list.picked.connect(reader.choose)
        self.list.doubleClicked.connect(lambda _: reader.show_alone())
        reader.said.connect(lambda text: self.message.setText(text or HINT))
        reader.edited.connect(self._show_neurons)
        reader.selection_changed.connect(lambda: self.list.select(reader.selected))
        reader.question_changed.connect(self._show_question)
        self._show_question()

    def _buttons(self, across: int, *rows: Button) -> QGridLayout:
        grid = QGridLayout()
        for number, (name, key, action, tip) in enumerate(rows):
            button = self.buttons[name] = QPushButton(f"{name} ({key})")
            button.setToolTip(tip)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.clicked.connect(lambda _=False, action=action: action())
            QShortcut(QKeySequence(key), self, activated=button.click, autoRepeat=False)
            grid.addWidget(button, *divmod(number, across))
        return grid

    def _export_button(self) -> QPushButton:
        button = self.buttons["Export"] = QPushButton("Export")
        button.setMenu(menu := QMenu(button))
        for kind, (title, _) in EXPORTS.items():
            menu.addAction(title, partial(self._export, kind))
        return button

    def _import(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "A mended tree", "", "*.swc *.eswc")[0]:
            self.reader.import_swc(Path(path))

    def _export(self, kind: str) -> None:
        title, name = EXPORTS[kind]
        if name:
            path = QFileDialog.getSaveFileName(self, title, name)[0]
        else:
            path = QFileDialog.getExistingDirectory(self, title)
        if path:
            target: dict[str, Any] = {kind: Path(path)}
            self.reader.export(Export(**target))

    def _show_neurons(self) -> None:
        self.list.fill(self.reader.neurons)
        self.refusal.setText(refusal := self.reader.editor.refusal)
        self.refusal.setVisible(bool(refusal))
        for name in self.buttons.keys() - {*REPLIES, *ONLY_LOOKING}:
            self.buttons[name].setEnabled(not refusal)

    def _show_question(self) -> None:
        reader = self.reader
        waiting = "Looking for the next question…" if reader.asking else INVITATION
        self.question.setText(str(reader.question or waiting))
        if self.message.text() in (HINT, ASKING_HINT):
            self.message.setText(ASKING_HINT if reader.asking else HINT)
        self.buttons["Next"].setText("Skip (N)" if reader.asking else "Ask me (N)")
        for name in REPLIES:
            self.buttons[name].setEnabled(bool(reader.question) and not reader.editor.refusal)


class ProofreadingDock(QWidget):
    """Has a panel for the result that was opened last, for as long as its labels are there."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        # napari's proxy would warn of each private attribute, bbseg's own too.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.panel: ProofreadingPanel | None = None
        self._closed: Proofreader | None = None  # whose layers are yet to be removed
        self._empty = plain_label(NO_RESULT)
        self._layout = QVBoxLayout(self)
        self._layout.addWidget(self._empty)
        self._layout.setContentsMargins(0, 0, 0, 0)
        # napari gives a panel the window's height only if it asks for it.
        self._empty.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        # Not at once, since adopting a result adds layers itself.
        self._later = QTimer(self, singleShot=True, interval=0)
        self._later.timeout.connect(self._adopt)
        self.viewer.layers.events.inserted.connect(self._layers_changed)
        self.viewer.layers.events.removed.connect(self._layers_changed)
        get_qapp().aboutToQuit.connect(self.release)

    def release(self) -> None:
        self._later.stop()
        if panel := self.panel:
            self.panel = None
            panel.hide()
            panel.deleteLater()
            panel.reader.close()

    def event(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Show:
            self._later.start()
        elif event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._drop()  # the panel was closed
        return bool(super().event(event))

    def _layers_changed(self) -> None:
        if self.panel and self.panel.reader.scene.labels not in self.viewer.layers:
            self._closed = self.panel.reader
            self.release()
        self._later.start()

    def _drop(self) -> None:
        reader = self.panel.reader if self.panel else self._closed
        self.release()
        self._closed = None
        if reader:
            reader.scene.close()
            if reader.skeletons.layer in self.viewer.layers:
                self.viewer.layers.remove(reader.skeletons.layer)

    def _adopt(self) -> None:
        results = [layer for layer in self.viewer.layers if "bbseg" in layer.metadata]
        if not (self.panel and self.panel.reader.scene.labels is results[-1]):
            self._drop()
            if results and self.isVisible():
                self.panel = ProofreadingPanel(Proofreader(self.viewer, results[-1]))
                self._layout.addWidget(self.panel)
        self._empty.setVisible(not self.panel)
