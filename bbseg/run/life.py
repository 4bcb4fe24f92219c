"""The life of one run: check, lock, resume or rerun the stages, and publish the result."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bbseg import pipeline
from bbseg.config import Settings
from bbseg.editing.damage import repair
from bbseg.editing.session import after_rerun
from bbseg.errors import BbsegError, StorageError
from bbseg.execution.cluster import check_choice, connect
from bbseg.execution.progress import duration, say
from bbseg.execution.runner import Runner
from bbseg.execution.stage import Stage
from bbseg.execution.tasks import known_causes
from bbseg.execution.workers import Needs
from bbseg.grid import Geometry, default_block
from bbseg.io import contents, in_place, ome
from bbseg.io.edit_log import Log
from bbseg.io.folder import DRAFT, Folder
from bbseg.io.in_place import InPlace
from bbseg.io.lock import locked
from bbseg.io.stack import Stack, open_stack
from bbseg.io.store import REPORT, Store
from bbseg.run import messages, needs, output
from bbseg.run.plan import INTACT, Plan, make_plan
from bbseg.run.record import Record
from bbseg.run.relinking import as_recorded
from bbseg.stages import pyramids
from bbseg.stages.copy import copy


@dataclass(frozen=True)
class Run:
    stack: Stack
    store: Store
    settings: Settings
    overwrite: bool

    @classmethod
    def prepare(cls, source: Any, out: str | Path, settings: Settings, overwrite: bool) -> "Run":
        """Open the input, and refuse at once whatever cannot work. Writes nothing."""
        if not str(out).strip():
            raise BbsegError("The output has no name. Give one, such as -o out.ome.zarr.")
        stack, root = open_stack(source, settings.input), Folder.at(out)
        say(messages.found(stack))
        for text in stack.warnings:
            say(f"Warning: {text}")
        channels, *sides = stack.shape
        shape = tuple(sides)
        block = tuple(map(min, settings.block or default_block(shape, channels), _padded(shape)))
        geometry = Geometry(shape, stack.voxel_size_um, stack.origin_um, stack.channel_names, block)
        settings = settings.model_copy(update={"block": block})
        pipeline.check(settings, geometry)
        with known_causes():
            output.check_apart(root, stack)
            output.previous_record(root)
        store = Store(root, geometry, copied=settings.copy_input)
        if not store.copied:
            in_place.check_input(stack)
            store = replace(store, source=InPlace.of(store, stack.dtype, stack))
            with known_causes():
                stack = stack if overwrite else as_recorded(store, stack)
        return cls(stack, store, settings, overwrite)

    def plan(self) -> Plan:
        results_depend_on = tuple(set(Settings.model_fields) - {"keep_intermediates"})
        chain = (
            Stage("copy", self._copy, ("input", "copy_input"), rf"^\d+/|{contents.CONTENTS}"),
            *pipeline.STAGES,
            Stage("pyramids", _pyramids, (), r"^labels/\w+/[1-9]\d*/"),
            Stage("report", _finish, results_depend_on, rf"{REPORT}|^(bbseg|labels\D*)/zarr\.json"),
        )
        return make_plan(self.store, self.stack, self.settings, chain, self.overwrite)

    def _copy(self, runner: Runner, store: Store, _: Settings) -> None:
        copy(runner, store, self.stack)

    def execute(
        self,
        workers: int | None = None,
        scheduler: str | None = None,
        slurm: str | Path | None = None,
        embedded: bool = False,
    ) -> None:
        """Bring the result up to date. The arguments are those of `connect`."""
        check_choice(workers, scheduler, slurm)
        root = self.store.root
        is_new = root.local and not root.exists()
        try:
            with known_causes(), locked(root) as claim:
                plan = self.plan()
                if plan.note:
                    say(plan.note)
                if plan.remade:
                    repair(self.store, plan.remade, self.stack)
                if plan.left:
                    wanted = self._needs(plan, claim)
                    # An earlier result stays as it is until there are workers to replace it.
                    with connect(
                        workers, scheduler, slurm, needs=wanted, embedded=embedded
                    ) as runner:
                        self._run(runner, plan)
                in_place.link(self.store)
                if not self.settings.keep_intermediates:
                    self._drop_intermediates()
        finally:
            if is_new:
                output.remove_if_unused(root)

    def _needs(self, plan: Plan, claim: str) -> Needs:
        """What the workers must have. The disk is checked on the way."""
        stack, geometry, paths = self.stack, self.store.geometry, [claim]
        if plan.left[0].name == "copy":
            for line in needs.check_disk(self.store, stack):
                say(line)
        if stack.array is None and (plan.left[0].name == "copy" or self.store.source):
            paths += stack.paths[:1] + stack.paths[-1:]
        return Needs(needs.block_bytes(geometry), tuple(paths))

    def _run(self, runner: Runner, plan: Plan) -> None:
        store, root = self.store, self.store.root
        record = Record(store, self.stack, self.settings, dict(plan.kept))
        if not self.overwrite:
            output.move_edits(store, self.stack, self.settings)
        if plan.copied:  # before the record takes this place for its own
            store.work(pyramids.IMAGE_MARKS).remove()
        # The record disowns files before they are removed, so a kill at any point is safe.
        record.save()
        ome.hide_labels(root)
        root.remove(REPORT)
        ome.write_group(root / "bbseg", {})
        notes = {"copy": list(self.stack.warnings)}
        if self.overwrite and (shelved := output.shelve_edits(root)):
            say(f"Warning: {shelved}")
            notes["copy"].append(shelved)
        Log.read(root)  # a damaged log is better found before the long work
        if not plan.kept:
            output.clear(root)
        in_place.link(store)
        for stage in plan.left:
            if stage.name not in plan.kept:
                store.work(stage.name).remove()

        for stage in plan.left:
            warnings = notes.get(stage.name, [])
            fresh = {"key": plan.keys[stage.name], "seconds": 0.0, "warnings": warnings}
            record.stages.setdefault(stage.name, fresh)["complete"] = False
            self._run_stage(runner, stage, record)

        neuron_ids, windows = runner.call(_for_viewers, store)
        output.remove_drafts(root)
        ome.show_labels(store, neuron_ids)
        self._take_stock()
        record.save(ome.image_metadata(store.geometry, windows))

    def _run_stage(self, runner: Runner, stage: Stage, record: Record) -> None:
        entry, started = record.stages[stage.name], time.monotonic()
        record.save()
        try:
            stage.run(runner, self.store, self.settings)
            work = self.store.work(stage.name)
            made = {name: size for name, size in work.sizes().items() if not name.endswith(DRAFT)}
            made.pop(INTACT, None)
            work.write_json(INTACT, made)
            if stage.makes:
                self._take_stock()
            new = [
                text for text in self.store.warnings(stage.name) if text not in entry["warnings"]
            ]
            entry.update(complete=True, warnings=entry["warnings"] + new)
        finally:
            entry["seconds"] += time.monotonic() - started
            with suppress(StorageError):  # the next save tells of it, and hides no other error
                record.save()
        say(f"{stage.name}: done in {duration(entry['seconds'])}")
        for text in new:
            say(f"Warning: {text}")

    def _take_stock(self) -> None:
        contents.take_stock(self.store.root, len(ome.level_factors(self.store.geometry)))

    def _drop_intermediates(self) -> None:
        for stage in pipeline.STAGES:
            self.store.work(stage.name).remove(INTACT)
            self.store.work(stage.name).remove()


def _padded(shape: tuple[int, ...]) -> list[int]:
    """The largest useful block: the stack, rounded up to what divides into chunks."""
    return [-(-side // 16) * 16 for side in shape]


def _pyramids(runner: Runner, store: Store, _: Settings) -> None:
    pyramids.build(runner, store)


def _finish(runner: Runner, store: Store, settings: Settings) -> None:
    for text in after_rerun(runner, store):
        say(f"Warning: {text}")
    ome.hide_labels(store.root)  # an edit rewrites their colours
    pipeline.finish(runner, store, settings)


def _for_viewers(store: Store) -> tuple[Any, list[dict[str, float]]]:
    return store.supervoxels().checked_ids(), pyramids.display_windows(store)
