"""The panel that segments an open image or a file. It runs `bbseg segment` in another process."""

import re
import shutil
import sys
import tempfile
import threading
from pathlib import Path

import napari
from napari.qt import get_qapp
from qtpy.QtCore import QProcess, QProcessEnvironment
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLineEdit,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QSpinBox,
    QWidget,
)

from bbseg.files import disk
from bbseg.run.pipeline import STAGES
from bbseg.store.layout import open_store
from bbseg.viewer.job_queue import JobQueue
from bbseg.viewer.opening import show
from bbseg.viewer.staging import Stack, stacks_among

STEPS = ["copy", *(stage.name for stage in STAGES), "pyramids", "report"]
DONE = re.compile(r"(\w+): done in ")


class SegmentingPanel(QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.image, self.file, self.output = QComboBox(), QLineEdit(), QLineEdit()
        self.image.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.voxel_size = QLineEdit(placeholderText="as the file says, or Z,Y,X")
        self.neurons = QSpinBox(maximum=10**6)
        self.neurons.setSpecialValueText("estimate")
        self.start, self.cancel = QPushButton("Segment"), QPushButton("Cancel")
        self.cancel.setEnabled(False)
        self.progress, self.log = QProgressBar(maximum=len(STEPS)), QPlainTextEdit(readOnly=True)
        self.log.setMaximumHeight(110)
        form = QFormLayout(self)
        form.addRow("Image", self.image)
        form.addRow("File", self._browsable(self.file, saving=False))
        form.addRow("Result", self._browsable(self.output, saving=True))
        form.addRow("Voxel (µm)", self.voxel_size)
        form.addRow("Neurons", self.neurons)
        form.addRow(self.cancel, self.start)
        form.addRow(self.progress)
        form.addRow(self.log)

        self._stacks: list[Stack] = []
        self._segmented: Stack | None = None
        self._scratch: Path | None = None
        self._jobs, self._cancelled, self._process = (
            JobQueue(self),
            threading.Event(),
            QProcess(self),
        )
        self._process.setProcessChannelMode(QProcess.ProcessChannelMode.MergedChannels)
        environment = QProcessEnvironment.systemEnvironment()
        environment.insert("PYTHONUTF8", "1")
        self._process.setProcessEnvironment(environment)
        self._process.readyRead.connect(self._read)
        self._process.finished.connect(self._finished)
        self._jobs.failed.connect(self._end)
        self.start.clicked.connect(self._start)
        self.cancel.clicked.connect(self._cancel)
        self.image.currentIndexChanged.connect(self._image_chosen)
        self.file.textChanged.connect(self._suggest_output)
        self.viewer.layers.events.inserted.connect(self._list_images)
        self.viewer.layers.events.removed.connect(self._list_images)
        get_qapp().aboutToQuit.connect(self._abandon)
        self._list_images()

    @property
    def running(self) -> bool:
        return bool(self.cancel.isEnabled())

    @property
    def _stack(self) -> Stack | None:
        return dict(enumerate(self._stacks)).get(self.image.currentIndex())

    def _browsable(self, field: QLineEdit, saving: bool) -> QHBoxLayout:
        def browse() -> None:
            ask = QFileDialog.getSaveFileName if saving else QFileDialog.getOpenFileName
            field.setText(ask(self, "", field.text())[0] or field.text())

        row = QHBoxLayout()
        row.addWidget(field)
        row.addWidget(button := QPushButton("…"))
        button.clicked.connect(browse)
        return row

    def _list_images(self) -> None:
        chosen, stacks = self._stack, stacks_among(self.viewer.layers)
        if stacks != self._stacks or not self.image.count():
            self._stacks = stacks
            self.image.clear()
            self.image.addItems([*map(str, stacks), "A file"])
            self.image.setCurrentIndex(stacks.index(chosen) if chosen in stacks[:1] else 0)

    def _image_chosen(self) -> None:
        stack = self._stack
        self.file.setEnabled(stack is None)
        self.voxel_size.setText(",".join(f"{s:g}" for s in stack.voxel_size_um) if stack else "")
        self._suggest_output()

    def _suggest_output(self) -> None:
        first = self._stack and self._stack.layers[0]
        name = (first.source.path or "neurons") if first else self.file.text()
        if name and not self.output.isModified() and not self.running:
            self.output.setText(
                str((path := Path(name).absolute()).parent / f"{path.stem}.bbseg.ome.zarr")
            )

    def _start(self) -> None:
        stack, self._target = self._stack, self.output.text().strip()
        self.log.clear()
        if not (self._target and (stack or self.file.text().strip())):
            self.log.setPlainText("Choose an image or a file, and where the result is to go.")
            return
        self._segmented = stack
        self._cancelled.clear()
        self.start.setEnabled(False)
        self.cancel.setEnabled(True)
        self.progress.setValue(0)
        if stack is None:
            self._run(self.file.text().strip())
        else:
            self._jobs.do(lambda: self._stage(stack), self._run)

    def _stage(self, stack: Stack) -> str:
        # Beside the result if possible, since the temporary folder is often small.
        beside = Path(self._target).parent
        self._scratch = Path(
            tempfile.mkdtemp(prefix=".bbseg-", dir=beside if disk.is_folder(beside) else None)
        )
        stack.write(path := self._scratch / "layers.zarr", self._cancelled)
        return str(path)

    def _run(self, source: str) -> None:
        if self._cancelled.is_set():
            self._end("Cancelled.")
            return
        flags = [f"--output={self._target}"]
        flags += [f"--voxel-size={size}"] if (size := self.voxel_size.text().strip()) else []
        flags += [f"--neurons={count}"] if (count := self.neurons.value()) else []
        self._process.start(sys.executable, ["-m", "bbseg", "segment", *flags, "--", source])

    def _read(self) -> None:
        while self._process.canReadLine():
            line = bytes(self._process.readLine().data()).decode(errors="replace").rstrip()
            self.log.appendPlainText(line)
            if (done := DONE.match(line)) and done[1] in STEPS:
                self.progress.setValue(STEPS.index(done[1]) + 1)

    def _cancel(self) -> None:
        self._cancelled.set()
        # Windows has no gentle way to stop a console program. A run resumes after a kill too.
        self._process.kill() if sys.platform == "win32" else self._process.terminate()

    def _abandon(self) -> None:
        self._cancel()
        self._process.waitForFinished()
        self._jobs.close(finish=False)
        self._end("")

    def _finished(self, code: int) -> None:
        self._read()
        self._end("Cancelled." if self._cancelled.is_set() else "")
        if not (code or self._cancelled.is_set()):
            self.progress.setValue(len(STEPS))
            # The result has its own copy of the image.
            for layer in self._segmented.layers if self._segmented else ():
                layer.visible = False
            show(self.viewer, open_store(self._target))

    def _end(self, message: str) -> None:
        if message:
            self.log.appendPlainText(message)
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)
        self._scratch = None
        self.start.setEnabled(True)
        self.cancel.setEnabled(False)
