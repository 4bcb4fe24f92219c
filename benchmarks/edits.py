"""How long edits take, from Python and in the viewer. Works on a copy of the result.

python benchmarks/edits.py RESULT [--viewer]

The viewer needs a screen, or `xvfb-run`.
"""

import argparse
import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import bbseg
from bbseg.store.layout import open_store

ROUNDS = 5


def from_python(path, timed):
    result = bbseg.open_result(path)
    timed("first questions", result.questions, 1)
    # The largest neurons are the slowest to edit.
    for neuron in range(1, ROUNDS + 1):
        for edit, argument in (
            ("merge", [neuron + 1, neuron]),
            ("split", neuron),
            ("remove", neuron),
        ):
            timed(edit, getattr(result, edit), argument)
            timed("undo", result.undo)
    table = result.table(skeletons=False)
    surest = table["neuron"][np.argsort(-table["confidence"] * (table["kind"] == "neuron"))]
    for neuron, tree in result.skeletons(surest[:ROUNDS]).items():
        # A tip, and a place 15 voxels from it, both in the label.
        nodes = np.flatnonzero(~tree.bridged)
        voxels = np.rint((tree.points[nodes] - result.origin_um) / result.voxel_size_um).astype(int)
        voxels = voxels[result.neurons.vindex[*voxels.T].compute() == neuron] + result.first_voxel
        a = voxels[-1]
        b = voxels[np.abs(np.linalg.norm(voxels - a, axis=1) - 15).argmin()]
        for name, edit in {
            "cut": partial(result.answer, a, b, False),
            "trace": partial(result.trace, a, 3 * a - 2 * b),
            "root": partial(result.set_root, a),
            "soma": partial(result.set_soma, a),
            "type": partial(result.set_type, a, "axon"),
        }.items():
            with suppress(bbseg.BbsegError):  # a path may lead out of the stack
                timed(name, edit)
                timed("undo", result.undo)
    for _ in range(2 * ROUNDS):
        (question,) = timed("next question", result.questions, 1)
        timed("answer", result.answer, question.a, question.b, len(set(question.neurons)) > 1)
    timed("report", result.update_report)


def in_viewer(path, timed):
    """From the panel's action until the canvas has been drawn with the new labels."""
    import napari
    from qtpy.QtWidgets import QApplication

    from bbseg.viewer.opening import show

    def until(condition):
        while not condition():
            QApplication.processEvents()
            time.sleep(0.002)

    def made(action, *arguments):
        before = reader.source.table
        action(*arguments)
        until(lambda: reader.source.table is not before)

    def shown(action, *arguments):
        made(action, *arguments)
        viewer.screenshot(flash=False)

    viewer = napari.Viewer()
    show(viewer, open_store(path))
    dock = viewer.window.add_plugin_dock_widget("bbseg", "Proofread")[1]
    until(lambda: dock.panel and dock.panel.reader.neurons)
    reader = dock.panel.reader
    until(lambda: not reader.skeletons.missing())
    for neuron in range(1, ROUNDS + 1):
        for edit, neurons in (("merge", [neuron, neuron + 1]), ("remove", [neuron])):
            reader.choose(neurons)
            timed(edit, shown, getattr(reader, edit))
            timed("undo", shown, reader.undo)
    # Without a graphics card, drawing in 3-D outweighs the edit, so it is timed apart.
    dock.window().setUpdatesEnabled(False)
    reader.ask()
    for _ in range(2 * ROUNDS):
        timed("next question", until, lambda: reader.question)
        timed("3-D drawing", partial(viewer.screenshot, flash=False))
        timed("answer, undrawn", made, reader.reply, len(set(reader.question.neurons)) > 1)
    dock.release()
    viewer.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("result", type=Path)
    parser.add_argument("--viewer", action="store_true")
    options, seconds = parser.parse_args(), defaultdict(list)

    def timed(name, function, *arguments):
        started = time.perf_counter()
        value = function(*arguments)
        seconds[name].append(time.perf_counter() - started)
        return value

    with tempfile.TemporaryDirectory() as folder:
        path = shutil.copytree(
            options.result, Path(folder, "copy"), ignore=shutil.ignore_patterns("denoise")
        )
        (in_viewer if options.viewer else from_python)(path, timed)
    for name, times in seconds.items():
        print(f"{name:16} median {statistics.median(times):.2f} s, longest {max(times):.2f} s")


if __name__ == "__main__":
    main()
