"""Finding the files that a finished result has lost, and making them again where that can be."""

import re

from bbseg.errors import DamagedError, MissingError, StorageError
from bbseg.proofreading.older_formats import lost_files
from bbseg.proofreading.remake import array_grid, can_remake, pyramid_arrays, remake
from bbseg.read.stack import Stack
from bbseg.store import contents, ome
from bbseg.store.contents import Damage
from bbseg.store.edit_log import LOG, LOGGED, UNPAINTED, Log
from bbseg.store.header import HEADER, SPARE, read_header, whole_copy, write_header
from bbseg.store.layout import REPORT, Store
from bbseg.store.older_formats import lists_its_files
from bbseg.workers.progress import say

_GROUP = re.compile(r"(bbseg|labels|labels/neurons|labels/supervoxels)/zarr\.json")
_NEURONS = "labels/neurons/zarr.json"
TREES = "bbseg/tables/trees/"
_NEURON_SHARD = re.compile(r"labels/neurons/\d+/c/")
_SUPERVOXEL_SHARD = re.compile(r"labels/supervoxels/\d+/c/")


def find_damage(store: Store) -> Damage:
    """Quickly, without reading voxels. Needs no lock."""
    recorded = lists_its_files(store.record())
    damage = contents.against_record(store.root) if recorded else lost_files(store)
    if not whole_copy(store.root, HEADER):  # the record is then read from the spare
        damage[HEADER] = "damaged" if store.root.exists(HEADER) else "missing"
    try:
        Log.read(store.root)
    except (MissingError, DamagedError):
        damage[LOG] = "damaged" if store.root.exists(LOG) else "missing"
    if any(map(_SUPERVOXEL_SHARD.match, damage)) and (store.root / UNPAINTED).names():
        # An edit that draws writes them before it records them. Their chunks have checksums.
        damage = {
            name: fault for name, fault in damage.items() if not _SUPERVOXEL_SHARD.match(name)
        }
    if _NEURONS not in damage and _has_lost_notes(store):
        arrays = [each for each in pyramid_arrays(store) if each.startswith("labels/neurons/")]
        shards = (store.shard_name(each, b) for each in arrays for b in array_grid(store, each))
        damage |= dict.fromkeys([_NEURONS, *shards], "damaged")
    return damage


def _has_lost_notes(store: Store) -> bool:
    """Whether an edit was being painted, and nothing says where."""
    flagged = "ome" not in store.root.read_json(_NEURONS)["attributes"]
    return flagged and not (store.root / UNPAINTED).names()


def without_painting(store: Store, damage: Damage) -> Damage:
    """Less the shards of neurons, if an edit is being painted: the record follows that."""
    if not (damage and (store.root / UNPAINTED).names()):
        return damage
    return {name: fault for name, fault in damage.items() if not _NEURON_SHARD.match(name)}


def can_repair(store: Store, name: str, with_input: bool) -> bool:
    if name == HEADER:
        return whole_copy(store.root, SPARE) is not None
    follows = name in (REPORT, SPARE, LOGGED) or name.startswith(TREES) or _GROUP.fullmatch(name)
    return bool(follows) or can_remake(store, name, with_input)


def check_repairable(store: Store, damage: Damage, with_input: bool = False) -> None:
    """Raise, naming the files, unless all can be made again from the result's others."""
    if LOG in damage:
        raise Log.read(store.root).misfit()  # unless reading it says what else is wrong
    lost = {
        name: fault for name, fault in damage.items() if not can_repair(store, name, with_input)
    }
    if lost:
        raise StorageError(
            f"{contents.described(store.root, lost)} Nothing was changed. Copy the result again, "
            "or repeat its `bbseg segment` command, which makes what is lost and keeps the edits."
        )


def repair(store: Store, damage: Damage, stack: Stack | None = None) -> None:
    """For the holder of the lock. `stack` is the input. The report is left to whoever draws it."""
    check_repairable(store, damage, with_input=stack is not None)
    if not (damage := {name: fault for name, fault in damage.items() if name != REPORT}):
        return
    if {HEADER, SPARE} & set(damage):
        spare = whole_copy(store.root, SPARE) if HEADER in damage else None
        write_header(store.root, spare or read_header(store.root) or {})
    if LOGGED in damage:
        store.root.remove(LOGGED)
        Log.read(store.root).confirm()
    for name in (name for name in damage if name.startswith(TREES)):
        store.root.remove(name)  # it is traced again when it is needed
    remake(store, damage, stack)
    if any(map(_GROUP.fullmatch, damage)):
        ome.show_labels(store, store.supervoxels().checked_ids())
    contents.refresh(store.root, set(damage) - {HEADER, SPARE, LOGGED})
    if mended := without_painting(store, damage):
        say(f"Warning: {contents.described(store.root, mended)} That has been repaired.")
