"""Deciding, without writing anything, which stages a command has to run."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from bbseg.config import Settings
from bbseg.errors import BbsegError, DamagedError, MissingError
from bbseg.grid import level_factors
from bbseg.proofreading.damage import can_repair, find_damage
from bbseg.read.stack import Stack
from bbseg.run.output import previous_record
from bbseg.run.record import stages_of
from bbseg.run.same_voxels import fingerprint, has_same_voxels
from bbseg.store import contents
from bbseg.store.contents import SHARD, Damage
from bbseg.store.edit_log import CHANGES, LOG, Log, read_logged
from bbseg.store.layout import REPORT, Store, geometry_of, store_of
from bbseg.workers.stage import Stage, digest

# In a stage's work folder once it is complete: the sizes of its intermediates.
INTACT = "intact"


@dataclass(frozen=True)
class Plan:
    store: Store
    voxels: str  # names the input's voxels, in whatever files they lie
    keys: dict[str, str]
    left: list[Stage]
    note: str = ""  # why, for the user
    # The recorded stages that still hold, the last maybe in part.
    kept: dict[str, dict[str, Any]] = field(default_factory=dict)
    remade: Damage = field(default_factory=dict)  # files to make again before any stage runs
    doubt_marks: bool = False  # whether the done marks of an unfinished run may mislead

    @property
    def replaces_labels(self) -> bool:
        """The last two stages leave them as they are."""
        return len(self.left) > 2


def make_plan(
    store: Store, stack: Stack, settings: Settings, chain: Sequence[Stage], overwrite: bool
) -> Plan:
    """`chain` is the copy, the pipeline's stages, the pyramids and the report."""

    def whole(store: Store, voxels: str = fingerprint(stack, settings)) -> Plan:
        return Plan(store, voxels, _keys(store, voxels, settings, chain), list(chain))

    plan = whole(store)
    try:
        record = previous_record(store.root)
    except DamagedError:
        if not overwrite:
            Log.read(store.root)
        return replace(plan, note="The result's record is lost: starting afresh.")
    if record is None or overwrite:
        return replace(plan, note="Overwriting the earlier result." if record else "")
    damage = _damage(store, record)
    if not has_same_voxels(store, record, stack, settings):
        return replace(plan, note=_input_change(store, stack, record))

    voxels = record["input"].get("voxels", plan.voxels)
    old, new = geometry_of(record).as_segmented, store.geometry
    resized = old.voxel_size_um != new.voxel_size_um
    # A voxel size sets a few of the method's lengths, but not so much as to undo proofreading.
    if store.root.exists(LOG) if resized else old.origin_um != new.origin_um:
        new = replace(new, segmented_size_um=old.voxel_size_um, segmented_origin_um=old.origin_um)
        source = store.source and replace(store.source, levels=tuple(level_factors(new)))
        plan = _resumed(whole(replace(store, geometry=new, source=source), voxels), record, damage)
        if not plan.replaces_labels:
            note = "Only the voxel size or origin has changed: every label stays on its voxels."
            return replace(plan, note=note) if geometry_of(record) != new else plan
    return _resumed(whole(store, voxels), record, damage)


def _keys(store: Store, voxels: str, settings: Settings, chain: Sequence[Stage]) -> dict[str, str]:
    grid, keys = store.geometry.as_segmented, {}
    key = digest([voxels, grid.shape, grid.block, grid.voxel_size_um, grid.origin_um])
    for stage in chain:
        key = keys[stage.name] = stage.key(key, settings)
    return keys | {chain[-1].name: digest([key, asdict(store.geometry)])}


def _resumed(plan: Plan, record: dict[str, Any], damage: Damage) -> Plan:
    """From a plan to run every stage, one that builds on what the result has."""
    store, chain = plan.store, plan.left
    recorded, kept = stages_of(record), {}
    for name, key in plan.keys.items():
        if recorded.get(name, {}).get("key") != key:
            break
        kept[name] = recorded[name]
    if not kept:
        note = "Starting afresh: the voxel size, the blocks or the bbseg version changed."
        return replace(plan, note=note if recorded else "")
    first = complete = sum(stage["complete"] for stage in kept.values())
    makers = {name: _maker(name, chain) for name in damage}
    lost = {
        name: fault
        for name, fault in damage.items()
        if makers[name] < first and (name == REPORT or not can_repair(store, name, with_input=True))
    }
    if lost:
        first = min(makers[name] for name in lost)
        note = f"{contents.described(store.root, lost)} Running again from '{chain[first].name}'."
    elif first == len(chain):
        if record["finished"] and not Log.read(store.root).unfinished:
            note = "" if damage else "The result is up to date."
        else:
            first -= 1
            note = f"Resuming the unfinished run at '{chain[first].name}'."
    elif not record["finished"] and len(kept) == len(recorded):
        note = f"Resuming the unfinished run at '{chain[first].name}'."
    else:
        note = f"Running again from '{chain[first].name}': what came before it still holds."
    # The last two stages need no intermediates.
    for index, stage in enumerate(chain[: first * (first < len(chain) - 2)]):
        if gone := contents.against_record(work := store.work(stage.name), INTACT):
            why = "The intermediates were dropped."
            why = why if INTACT in gone else contents.described(work, gone)
            first, note = index, f"{note * bool(lost)} {why} Running again from '{stage.name}'."
            break
    # Nothing lists the files of a stage that was under way, and a copy may lack some.
    doubt = record.get("location", store.root.url) != store.root.url
    doubt = doubt or (complete < len(kept) and _has_torn_files(store, chain[complete]))
    if first < complete or doubt:
        kept = dict(list(kept.items())[:first])
    remade = {name: fault for name, fault in damage.items() if makers[name] < first}
    left = list(chain[first:])
    return replace(plan, left=left, note=note.strip(), kept=kept, remade=remade, doubt_marks=doubt)


def _has_torn_files(store: Store, stage: Stage) -> bool:
    """As a power cut leaves them, on a disk that only pretends to flush."""
    names = [
        f"bbseg/work/{folder}/{name}"
        for folder in (stage.name, "copy/pyramid")
        for name in store.work(folder).sizes()
        if name.endswith((".npz", ".json")) or SHARD.fullmatch(name)
    ]
    names += contents.own_files(store.root)
    return bool(contents.compare(store.root, dict.fromkeys(names)))


def _damage(store: Store, record: dict[str, Any]) -> Damage:
    """Raises if the log is damaged, or is not that of the labels."""
    log, old = Log.read(store.root), store_of(store.root, record)
    if not record["finished"]:
        return contents.against_record(store.root)
    damage = find_damage(old)
    # A log that is put into a result without edits is made again there.
    if read_logged(store.root) or (store.root / CHANGES).names():
        labels = log.labels
        with suppress(MissingError, DamagedError):  # such a table is made again
            labels = old.supervoxels().fingerprint()
        if not log.fits(labels):
            raise log.misfit()
    return damage


def _maker(name: str, chain: Sequence[Stage]) -> int:
    """The place of the stage that makes a file. In doubt, all after the copy run again."""
    return next(
        (n for n, each in enumerate(chain) if each.makes and re.search(each.makes, name)), 1
    )


def _input_change(store: Store, stack: Stack, record: dict[str, Any]) -> str:
    before = record["input"]
    # "image" names the scene, and choosing another scene is only a change of settings.
    if all(before.get(key) == value for key, value in stack.identity.items() if key != "image"):
        return "Starting afresh: another part of the input is chosen, or the bbseg version changed."
    if stack.paths and before["source"] == stack.name:
        return "The input has changed since the last run: starting afresh."
    if record["finished"] or store.root.exists(LOG):
        raise BbsegError(
            f"{store.root.url} holds the result of a different input ({before['source']}). "
            "Choose another output with -o, or replace it with --overwrite."
        )
    return f"The unfinished run was of a different input ({before['source']}): starting afresh."
