"""Deciding, without writing anything, which stages a command has to run."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from bbseg.config import Settings
from bbseg.errors import BbsegError
from bbseg.execution.stage import Stage, digest
from bbseg.io.edit_log import LOG, Log
from bbseg.io.stack import Stack
from bbseg.io.store import Store
from bbseg.run.output import previous_record
from bbseg.run.record import stages_of

# In a stage's work folder for as long as its intermediates are whole.
INTACT = "intact"


@dataclass(frozen=True)
class Plan:
    keys: dict[str, str]
    kept: dict[str, dict[str, Any]]  # the recorded stages that still hold, the last maybe in part
    left: list[Stage]
    note: str  # why, for the user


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
    if note := _input_change(store, stack, record):
        return Plan(keys, {}, list(chain), note)

    recorded, kept = stages_of(record), {}
    for name in keys:
        if recorded.get(name, {}).get("key") != keys[name]:
            break
        kept[name] = recorded[name]
    first = sum(stage["complete"] for stage in kept.values())
    if first == len(chain):
        if record["finished"] and not Log.read(store.root).unfinished:
            return Plan(keys, kept, [], "The result is up to date.")
        first -= 1
    if not record["finished"] and len(kept) == len(recorded):
        note = f"Resuming the unfinished run at '{chain[first].name}'."
    else:
        note = f"Running again from '{chain[first].name}': what came before it still holds."
    if 0 < first < len(chain) - 2:
        for index, stage in enumerate(chain[1:first], start=1):
            if not store.work(stage.name).exists(INTACT):
                kept = dict(list(kept.items())[:index])
                note = f"Running again from '{stage.name}', as the intermediates were dropped."
                return Plan(keys, kept, list(chain[index:]), note)
    if recorded and not kept:
        note = "Starting afresh: the part of the input, the blocks or the bbseg version changed."
    return Plan(keys, kept, list(chain[first:]), note)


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
