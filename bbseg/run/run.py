"""The life of one run: check, lock, resume or rerun the stages, and publish the result."""

import re
import time
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from bbseg.config import Settings
from bbseg.errors import BbsegError, DamagedError, StorageError
from bbseg.files.folder import Folder
from bbseg.files.writes import DRAFT
from bbseg.grid import Geometry, default_block
from bbseg.light import pyramids
from bbseg.light.calibration.stage import SAMPLES
from bbseg.light.copying.stage import copy
from bbseg.proofreading.damage import repair
from bbseg.proofreading.session import after_rerun
from bbseg.read import in_place
from bbseg.read.in_place import InPlace
from bbseg.read.stack import Stack, open_stack
from bbseg.run import messages, needs, output, pipeline, versions
from bbseg.run.plan import INTACT, Plan, make_plan
from bbseg.run.record import Record, describe_input, note_input
from bbseg.store import contents, ome
from bbseg.store.edit_log import Log
from bbseg.store.layout import REPORT, Store
from bbseg.store.lock import locked
from bbseg.workers.checks import Needs
from bbseg.workers.cluster import check_choice, connect
from bbseg.workers.progress import duration, say
from bbseg.workers.runner import Runner
from bbseg.workers.stage import Stage
from bbseg.workers.tasks import known_causes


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
            with suppress(DamagedError):  # a result without a record is made again
                output.previous_record(root)
        store = Store(root, geometry, copied=settings.copy_input)
        if not store.copied:
            in_place.check_input(stack)
            store = replace(store, source=InPlace.of(store, stack.dtype, stack))
        return cls(stack, store, settings, overwrite)

    def plan(self) -> Plan:
        results_depend_on = tuple(set(Settings.model_fields) - {"keep_intermediates"})
        chain = (
            Stage("copy", self._copy, ("copy_input",), rf"^\d+/|checksums|{contents.CONTENTS}"),
            *pipeline.STAGES,
            Stage("pyramids", _pyramids, (), r"^labels/\w+/[1-9]\d*/"),
            Stage("report", _finish, results_depend_on, rf"{REPORT}|^(bbseg|labels\D*)/zarr\.json"),
        )
        plan = make_plan(self.store, self.stack, self.settings, chain, self.overwrite)
        if plan.replaces_labels and versions.at_risk(self.store.root):
            return replace(plan, note=f"{plan.note}\n{versions.promise(self.store.root)}".strip())
        return plan

    def _copy(self, runner: Runner, store: Store, _: Settings) -> None:
        copy(runner, store, self.stack)

    def execute(
        self,
        workers: int | None = None,
        scheduler: str | None = None,
        slurm: str | Path | None = None,
        embedded: bool = False,
        shared: Runner | None = None,
    ) -> None:
        """Bring the result up to date: on a `shared` runner, or as `connect` takes the rest."""
        check_choice(workers, scheduler, slurm)
        root = self.store.root
        is_new = root.local and not root.exists()
        try:
            with known_causes(), locked(root) as claim:
                plan = self.plan()
                if plan.note:
                    say(plan.note)
                if plan.remade:
                    repair(plan.store, plan.remade, self.stack)
                if plan.left:
                    wanted = self._needs(plan, claim)
                    # An earlier result stays as it is until there are workers to replace it.
                    own = connect(workers, scheduler, slurm, needs=wanted, embedded=embedded)
                    with nullcontext(shared) if shared else own as runner:
                        self._run(runner, plan)
                else:
                    note_input(plan.store, describe_input(self.stack, self.settings, plan.voxels))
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
        store, root = plan.store, plan.store.root
        at_risk = versions.at_risk(root)
        if at_risk and plan.replaces_labels:
            versions.keep(root)
        if not self.overwrite:
            Log.read(root).migrate()
        found = describe_input(self.stack, self.settings, plan.voxels)
        replacing = plan.replaces_labels or not at_risk
        record = Record(store, found, self.settings, dict(plan.kept), replacing)
        if "copy" in plan.kept:
            record.stages["copy"]["warnings"] = list(self.stack.warnings)
        if plan.doubt_marks:  # before the record takes this place for its own
            store.work(pyramids.IMAGE_MARKS).remove()
        # The record disowns files before they are removed, so a kill at any point is safe.
        record.save()
        ome.hide_labels(root)
        root.remove(REPORT)
        ome.write_group(root / "bbseg", {})
        if self.overwrite:
            output.remove_edits(root)
        if not plan.kept:
            output.clear(root)
        for stage in plan.left:
            if stage.name not in plan.kept:
                store.work(stage.name).remove()

        for stage in plan.left:
            warnings = list(self.stack.warnings) if stage.name == "copy" else []
            fresh = {"key": plan.keys[stage.name], "seconds": 0.0, "warnings": warnings}
            record.stages.setdefault(stage.name, fresh)["complete"] = False
            self._run_stage(runner, stage, record)

        neuron_ids, windows = runner.call(_for_viewers, store)
        output.remove_drafts(root)
        ome.show_labels(store, neuron_ids)
        contents.take_stock(root)
        record.save(ome.image_metadata(store.geometry, windows))

    def _run_stage(self, runner: Runner, stage: Stage, record: Record) -> None:
        entry, started = record.stages[stage.name], time.monotonic()
        record.save()
        try:
            stage.run(runner, record.store, self.settings)
            work = self.store.work(stage.name)
            _list_intermediates(work, stage.scratch)
            if stage.makes:
                contents.take_stock(self.store.root)
            new = [
                text for text in self.store.warnings(stage.name) if text not in entry["warnings"]
            ]
            entry.update(complete=True, warnings=entry["warnings"] + new)
        finally:
            entry["seconds"] += time.monotonic() - started
            with suppress(StorageError):  # the next save tells of it, and hides no other error
                record.save()
        for name in filter(partial(re.match, stage.scratch), work.names()):
            work.remove(name)
        say(f"{stage.name}: done in {duration(entry['seconds'])}")
        for text in new:
            say(f"Warning: {text}")

    def _drop_intermediates(self) -> None:
        for stage in pipeline.STAGES:
            self.store.work(stage.name).remove(INTACT)
            self.store.work(stage.name).remove()
        if (copied := self.store.work("copy")).exists("survey"):
            _list_intermediates(copied, "survey")
            for name in (SAMPLES, "survey"):  # first that by which it is known to be there
                copied.remove(name)


def _list_intermediates(work: Folder, unneeded: str) -> None:
    sizes, others = work.sizes(), re.compile(rf"{unneeded}|{INTACT}$|.*\{DRAFT}$")
    work.write_json(INTACT, {name: n for name, n in sizes.items() if not others.match(name)})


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
