"""What each click and key of the proofreading panel does."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Labels
from qtpy.QtCore import QObject, QTimer, Signal

from bbseg.kernels.columns import chosen
from bbseg.output.export.files import Export
from bbseg.proofreading.questions.question import Question
from bbseg.proofreading.request import Action, Request, answer, at_points, on_neurons
from bbseg.proofreading.seed_files import read_mended
from bbseg.store.frame import first_voxel
from bbseg.store.masks import middles, points_in
from bbseg.viewer import closeups
from bbseg.viewer.editor import Editor, News
from bbseg.viewer.job_queue import JobQueue
from bbseg.viewer.picking import Pick
from bbseg.viewer.scene import Scene
from bbseg.viewer.skeletons import Skeletons
from bbseg.viewer.tips import open_tips
from bbseg.workers.runner import Runner

# Painting and skeletons wait for a pause, so that they do not slow a run of edits.
PAUSE_MS = 1500
DRAG_PIXELS = 4


class Proofreader(QObject):
    said = Signal(str)
    edited = Signal()  # also once the result is open
    selection_changed = Signal()
    question_changed = Signal()

    def __init__(self, viewer: napari.Viewer, labels: Labels) -> None:
        super().__init__()
        self.viewer, self.source = viewer, labels.metadata["bbseg"]
        self.store = self.source.store
        self.skeletons = Skeletons(viewer, self.source)
        self.editor, self.scene = Editor(self.store), Scene(viewer, labels, self.skeletons.layer)
        self.neurons: dict[str, np.ndarray] = {}
        self.selected: list[int] = []
        self.picks: list[Pick] = []  # the last two clicks
        self._focus: int | None = None  # the neuron whose questions come first
        self._visited: list[np.ndarray] = []  # tips
        self.question: Question | None = None
        self.asking, self._skipped = False, set[tuple]()
        self._edits, self._chores = JobQueue(self), JobQueue(self)
        self._pause = QTimer(self, singleShot=True, interval=PAUSE_MS)
        self._pause.timeout.connect(self._catch_up)
        for queue in (self._edits, self._chores):
            queue.failed.connect(self.said)
        self._edits.failed.connect(self._stop_asking)
        viewer.mouse_drag_callbacks.append(self._pressed)
        self._edits.do(self.editor.open, self._show_news)

    @property
    def busy(self) -> bool:
        return bool(self._edits.waiting)

    def close(self) -> None:
        """Finish the edits, their painting and the report, and give up the lock."""
        self._pause.stop()
        self.viewer.mouse_drag_callbacks.remove(self._pressed)
        self._edits.close(finish=True)
        self._chores.close(finish=False)
        self.editor.close()

    def choose(self, neurons: list[int]) -> None:
        """From the list. The view follows."""
        self._stop_asking()
        self.said.emit("")
        self._select(neurons, [])
        if neurons and self.scene.closeup:
            self.show_alone()
        elif neurons:
            rows = self.source.table.of_neurons(np.array(neurons[-1:]))
            self.scene.go_to(points_in(self.store, rows, 1)[0])

    def show_alone(self) -> None:
        if self._need_selection():
            self._edits.do(
                partial(closeups.alone, self.source, np.array(self.selected)), self._show_closeup
            )

    def back(self) -> None:
        if not self.scene.closeup:
            self._select([], [])
        self._stop_asking()
        self.scene.back_to_slices()
        self._choose_trees()

    def merge(self) -> None:
        if self._are_two_labelled() and len(self.selected) <= 2:
            self._answer(self._points(), same=True)
        elif len(self.selected) < 2:
            self.said.emit("Click one neuron and Shift-click another, then merge.")
        else:
            order = np.argsort(-self.neurons["voxels"], kind="stable")
            by_size = self.neurons["neuron"][order].tolist()
            self._edit_neurons("merge", [neuron for neuron in by_size if neuron in self.selected])

    def cut(self) -> None:
        if self._are_two_labelled() and len(self.selected) == 1:
            self._answer(self._points(), same=False)
        else:
            self.said.emit("Click one side of a neuron and Shift-click the other, then cut.")

    def trace(self) -> None:
        """The path's end becomes the start of the next."""
        if len(self.picks) < 2:
            self.said.emit("Click a neuron and Shift-click where it goes on, then trace.")
            return
        start, end = self.picks
        points = np.array([start.voxel, end.light]) + first_voxel(self.store)
        self._change(partial(self.editor.edit, at_points(self.store, "trace", points)))
        self._select(self._neurons_of([start]), [start._replace(light=end.light, voxel=end.light)])

    def mark(self, action: Action) -> None:
        """Set the root, the soma or a type at the last click."""
        if self.picks:
            request = at_points(self.store, action, self._points()[-1:])
            self._change(partial(self.editor.edit, request))
        else:
            self.said.emit("Click the place on the neuron first.")

    def import_swc(self, path: Path) -> None:
        self._change(lambda: self.editor.edit(Request("swc", [], [read_mended(path, self.store)])))

    def walk(self) -> None:
        """To the selected neuron's next open tip."""
        if self._need_selection():
            self._stop_asking()
            self._edits.do(partial(self._next_tip, self.selected[0]), self._show_tip)

    def remove(self) -> None:
        if self._need_selection():
            self._edit_neurons("remove", self.selected)

    def toggle_checked(self) -> None:
        if self._need_selection():
            marked = self.neurons["checked"][np.isin(self.neurons["neuron"], self.selected)]
            self._edit_neurons("uncheck" if marked.all() else "check", self.selected)

    def undo(self) -> None:
        self._change(self.editor.undo)

    def ask(self) -> None:
        """Show the next question, and pass over the present one."""
        if self.question:
            self._skipped.add((self.question.a, self.question.b))
        if not self.asking:
            self.said.emit("")
            self._focus = self.selected[0] if len(self.selected) == 1 else None
        self.asking = True
        self._ask_anew()

    def reply(self, same: bool | None) -> None:
        if self.question:
            self._answer(np.array([self.question.a, self.question.b]), same)

    def export(self, job: Export) -> None:
        def write() -> str:
            self.editor.paint()
            job.check(self.store, overwrite=True)
            return " ".join(job.write(Runner(), self.store))

        self.said.emit("Exporting…")
        self._edits.do(write, self.said.emit)

    def _pressed(self, _viewer: napari.Viewer, event: Any) -> Iterator[None]:
        start, adding = np.array(event.pos), "Shift" in event.modifiers
        if event.button != 1:
            return
        yield
        while event.type == "mouse_move":
            if np.abs(event.pos - start).max() > DRAG_PIXELS:
                return
            yield
        # Only a second point may lie on the background: a path's end.
        if (pick := self.scene.pick(event)) and (pick.supervoxel or (adding and self.picks)):
            self._stop_asking()
            neurons = [*self.selected * adding, *self._neurons_of([pick])]
            self._select(neurons, [*self.picks[-1:] * adding, pick])
            self._preview()

    def _preview(self) -> None:
        """Of the cut between two points in one neuron, or else of the join."""
        if self._are_two_labelled() and len(self.selected) <= 2 and not self.editor.refusal:
            first, second = self._neurons_of(picks := self.picks)
            request = answer(self.store, self._points(), same=first != second)
            self._edits.do(
                partial(self.editor.preview, request), partial(self._show_preview, picks)
            )

    def _show_preview(self, picks: list[Pick], found: tuple[np.ndarray, str]) -> None:
        if picks is self.picks:
            self.scene.dot(found[0])
            self.said.emit(found[1])

    def _are_two_labelled(self) -> bool:
        return len(self.picks) == 2 and all(pick.supervoxel for pick in self.picks)

    def _neurons_of(self, picks: list[Pick]) -> list[int]:
        ids = np.array([pick.supervoxel for pick in picks], int)
        return list(self.source.table.neurons_at(ids).tolist())

    def _points(self) -> np.ndarray:
        """The voxel of each pick, in the whole stack."""
        voxels = np.reshape([pick.voxel for pick in self.picks], (-1, 3))
        return np.asarray(voxels + first_voxel(self.store))

    def _select(self, neurons: list[int], picks: list[Pick]) -> None:
        known = self.neurons.get("neuron", ())
        self.selected, self.picks = [n for n in dict.fromkeys(neurons) if n in known], picks
        self.scene.select(self.selected)
        self.scene.dot(np.empty((0, 3)))
        self._choose_trees()
        self.scene.mark(self._points() - first_voxel(self.store))
        self.selection_changed.emit()

    def _show_closeup(self, closeup: closeups.Closeup) -> None:
        self.scene.show(closeup)
        self._choose_trees()

    def _choose_trees(self) -> None:
        """A close-up has those of its neurons alone. A question is about light, and has none."""
        alone = [] if self.asking else self.selected
        self.skeletons.follow(self.neurons, alone if self.scene.closeup else None)
        self._pause.start()

    def _need_selection(self) -> bool:
        if not self.selected:
            self.said.emit("Select a neuron first: click it in the image or in the list.")
        return bool(self.selected)

    def _edit_neurons(self, action: Action, neurons: list[int]) -> None:
        self._change(partial(self.editor.edit, on_neurons(action, neurons)))

    def _answer(self, points: np.ndarray, same: bool | None) -> None:
        self._change(partial(self.editor.edit, answer(self.store, points, same)))

    def _change(self, edit: Callable[[], News]) -> None:
        if self.editor.refusal:
            self.said.emit(self.editor.refusal)
            return
        self._pause.stop()
        self._edits.do(edit, self._show_news)
        if self.asking:
            self._withdraw_question()

    def _show_news(self, news: News) -> None:
        self.source.follow(news.table, news.drawings)
        self.neurons = news.neurons
        self.scene.dot(np.empty((0, 3)))
        self.scene.refresh()
        self._choose_trees()
        self.edited.emit()
        if self.asking:
            if self._focus and self._focus not in self.neurons["neuron"]:  # it was merged
                kept = np.intersect1d(self.selected, self.neurons["neuron"])
                self._focus = int(kept[0]) if len(kept) else None
            self._ask_anew()
        else:
            self._select([*self._neurons_of(self.picks), *self.selected], self.picks)
        self.said.emit(news.message)

    def _catch_up(self) -> None:
        self._chores.do(self.editor.paint)
        if missing := self.skeletons.missing():
            self._chores.do(partial(self.skeletons.compute, missing), self.skeletons.add)

    def _withdraw_question(self) -> None:
        """Until the next one is shown, a key must not answer anything."""
        self.question = None
        self.question_changed.emit()

    def _ask_anew(self) -> None:
        self._withdraw_question()
        self._edits.do(
            partial(self._next_question, set(self._skipped), self._focus), self._show_question
        )

    def _next_question(
        self, skipped: set[tuple], focus: int | None
    ) -> tuple[Question, closeups.Closeup] | None:
        for question in self.editor.asker.questions(len(skipped) + 1, focus):
            if (question.a, question.b) not in skipped:
                points = np.array([question.a, question.b, *question.place])
                points -= first_voxel(self.store)
                return question, closeups.place(self.source, points, np.array(question.neurons))
        return None

    def _show_question(self, found: tuple[Question, closeups.Closeup] | None) -> None:
        if not self.asking or self._edits.waiting > 1:
            return
        if found is None:
            self._skipped.clear()
            self._stop_asking()
            if self._focus:
                self._select([self._focus], [])
                self.said.emit(f"Neuron {self._focus} has no more questions. W walks its tips.")
            else:
                self.said.emit("No questions are left.")
            return
        self.question, closeup = found
        self._select(list(self.question.neurons), [])
        self._show_closeup(closeup)
        points = [self.question.a, self.question.b, np.mean(self.question.place, axis=0)]
        marks = points - first_voxel(self.store)
        self.scene.mark(marks)
        # Near a face of the stack the close-up is cut short, and its middle is not the question's.
        self.scene.go_to((marks.min(axis=0) + marks.max(axis=0)) / 2)
        self.question_changed.emit()

    def _next_tip(self, neuron: int) -> tuple[int, Pick, int, closeups.Closeup] | None:
        if not len(tips := open_tips(self.store, neuron, self._visited)):
            return None
        rows = self.store.supervoxels().of_neurons(np.array([neuron]))
        # The tip itself may lie in another's label, which a path from there would join.
        apart = np.linalg.norm(middles(rows) - tips[0], axis=1)
        row = chosen(rows, np.argsort(np.where(rows["voxels"], apart, np.inf))[:1])
        own = points_in(self.store, row, 1000)
        nearest = own[np.linalg.norm(own - tips[0], axis=1).argmin()]
        pick = Pick(tips[0], nearest, int(row["id"][0]))
        return neuron, pick, len(tips) - 1, closeups.tip(self.source, tips[0])

    def _show_tip(self, found: tuple[int, Pick, int, closeups.Closeup] | None) -> None:
        if found is None:
            self._visited = []
            self.said.emit("No open tips are left. W starts again.")
            return
        neuron, pick, left, closeup = found
        self._visited.append(pick.light)
        self._select([neuron], [pick])
        self._show_closeup(closeup)
        self.scene.go_to(pick.voxel)
        self.said.emit(f"If it goes on, Shift-click there and press T. {left} more tips follow.")

    def _stop_asking(self, *_why: str) -> None:
        self.asking, self.question = False, None
        self.question_changed.emit()
