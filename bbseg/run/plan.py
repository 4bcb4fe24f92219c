"""Deciding, without writing anything, which stages a command has to run."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from bbseg.config import Settings
from bbseg.editing.damage import check_repairable, find_damage
from bbseg.errors import BbsegError
from bbseg.execution.stage import Stage, digest
from bbseg.io import contents
from bbseg.io.contents import Damage
from bbseg.io.edit_log import LOG, Log
from bbseg.io.stack import Stack
from bbseg.io.store import Store, geometry_of, is_copied
from bbseg.run.output import previous_record
from bbseg.run.record import stages_of
from bbseg.stages.remake import can_remake

# In a stage's work folder once it is complete: the sizes of its intermediates.
INTACT = "intact"


@dataclass(frozen=True)
class Plan:
    keys: dict[str, str]
    kept: dict[str, dict[str, Any]]  # the recorded stages that still hold, the last maybe in part
    left: list[Stage]
    note: str  # why, for the user
    remade: Damage = field(default_factory=dict)  # files to make again before any stage runs
    copied: bool = False  # an unfinished run from another place, whose done marks may mislead


def make_plan(
    store: Store, stack: Stack, settings: Settings, chain: Sequence[Stage], overwrite: bool
) -> Plan:
    """`chain` is the copy, the pipeline's stages, the pyramids and the report."""
    key, keys = digest([stack.identity, asdict(store.geometry)]), {}
    for stage in chain:
        key = keys[stage.name] = stage.key(key, settings)
    record = previous_record(store.root)
    if record is None or overwrite:
        return Plan(keys, {}, list(chain), "Overwriting the earlier result." if record else "")
    damage = _damage(store, record)
    if LOG in damage:
        check_repairable(store, damage)
    if note := _input_change(store, stack, record):
        return Plan(keys, {}, list(chain), note)

    recorded, kept = stages_of(record), {}
    for name in keys:
        if recorded.get(name, {}).get("key") != keys[name]:
            break
        kept[name] = recorded[name]
    if recorded and not kept:
        note = "Starting afresh: the part of the input, the blocks or the bbseg version changed."
        return Plan(keys, {}, list(chain), note)
    first = complete = sum(stage["complete"] for stage in kept.values())
    makers = {name: _maker(name, chain) for name in damage}
    lost = {
        name: fault
        for name, fault in damage.items()
        if makers[name] < first and not can_remake(store, name, with_input=True)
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
    copied = record.get("location", store.root.url) != store.root.url
    if first < complete or copied:
        kept = dict(list(kept.items())[:first])
    remade = {name: fault for name, fault in damage.items() if makers[name] < first}
    return Plan(keys, kept, list(chain[first:]), note.strip(), remade, copied)


def _damage(store: Store, record: dict[str, Any]) -> Damage:
    if record["finished"]:
        return find_damage(replace(store, geometry=geometry_of(record), copied=is_copied(record)))
    return contents.against_record(store.root)


def _maker(name: str, chain: Sequence[Stage]) -> int:
    """The place of the stage that makes a file. In doubt, all after the copy run again."""
    return next(
        (n for n, each in enumerate(chain) if each.makes and re.search(each.makes, name)), 1
    )


def _input_change(store: Store, stack: Stack, record: dict[str, Any]) -> str:
    before = record["input"]
    # "image" names the scene, and choosing another scene is only a change of settings.
    if all(before.get(key) == value for key, value in stack.identity.items() if key != "image"):
        return ""
    if stack.paths and before["source"] == stack.name:
        return "The input has changed since the last run: starting afresh."
    if record["finished"] or store.root.exists(LOG):
        raise BbsegError(
            f"{store.root.url} holds the result of a different input ({before['source']}). "
            "Choose another output with -o, or replace it with --overwrite."
        )
    return f"The unfinished run was of a different input ({before['source']}): starting afresh."
