"""Reading every file of a finished result, to find damage that its size and ending do not show."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import compress

import numpy as np

from bbseg.errors import MissingError
from bbseg.files import seals
from bbseg.output.report import page
from bbseg.proofreading import older_formats, remake
from bbseg.proofreading.damage import find_damage, repair
from bbseg.proofreading.repaint import THREADS
from bbseg.proofreading.session import Session
from bbseg.store import ome
from bbseg.store.checksums import CHECKSUMS
from bbseg.store.contents import SHARD, Damage, described
from bbseg.store.edit_log import CHANGES, LOG, LOGGED, Log, read_logged
from bbseg.store.header import HEADER, SPARE, lacks, read_header, whole_copy
from bbseg.store.layout import REPORT, SECOND_OWNERS, Store
from bbseg.store.lock import locked
from bbseg.workers.progress import counting, say
from bbseg.workers.runner import Runner


def verify(store: Store) -> Damage:
    """Changes nothing. Intermediates are left out: a run checks those that it needs."""
    damage = find_damage(store)
    names = [
        f"{folder}/{name}"
        for folder in ("bbseg/tables", CHECKSUMS)
        for name in (store.root / folder).sizes()
        if name.endswith(".npz")
    ]
    names += [
        store.shard_name(array, block)
        for array in (*remake.pyramid_arrays(store), SECOND_OWNERS)
        if f"{array}/zarr.json" not in damage
        for block in remake.array_grid(store, array)
    ]
    damage |= _unreadable(store, [name for name in names if name not in damage])
    if _lacks_sources(damage):
        return damage
    if not (log := Log.read(store.root)).fits(store.supervoxels().fingerprint()):
        return damage | {LOG: "damaged"}
    if not log.unfinished:
        damage |= {name: "damaged" for name in _wrong_metadata(store) if name not in damage}
        names = [n for n in names if n.startswith("labels/neurons/") and n not in damage]
        damage |= dict.fromkeys(_mispainted(store, names), "damaged")
    return damage


def mend(store: Store) -> None:
    """Make again all that `verify` finds; or, if anything cannot be, raise and change nothing."""
    with locked(store.root):
        store.check_current()
        repair(store, damage := verify(store))
        session = Session(store)
        session.recover()
        session.paint()
        if REPORT in damage:
            page.build(Runner(), store)
            say(f"Warning: {described(store.root, {REPORT: damage[REPORT]})} It is drawn again.")


def lost_undo_records(store: Store) -> Damage:
    """Without one, an edit stays in the labels but cannot be undone, or its tree not be made."""
    changes = {n for each in Log.read(store.root).applied for n in (each.change, each.drawing) if n}
    return _unreadable(store, [f"{CHANGES}/{name}.npz" for name in changes])


def _wrong_metadata(store: Store) -> Iterator[str]:
    """The files of metadata that do not say what the record and the table do."""
    root, header = store.root, read_header(store.root) or {}
    wanted = ome.groups(store, store.supervoxels().checked_ids())
    wrong = [f"{path}/{HEADER}" for path, each in wanted.items() if lacks(root / path, each)]
    spare = whole_copy(root, SPARE)
    if spare and spare["bbseg"] == header["bbseg"]:
        wrong += [HEADER] * lacks(root, spare) + [SPARE] * lacks(root, header, SPARE)
        if {HEADER, SPARE} <= set(wrong):  # in the display settings, and either may be right
            wrong.remove(SPARE)
    elif seals.SEAL in header["bbseg"]:
        wrong.append(SPARE)
    elif older_formats.is_misplaced(store, wrong):
        wrong.append(HEADER)
    yield from wrong
    if root.exists(LOGGED) and not read_logged(root):
        yield LOGGED


def _lacks_sources(damage: Damage) -> bool:
    return any(name == LOG or "supervoxels" in name or name.endswith(".npz") for name in damage)


def _unreadable(store: Store, names: list[str]) -> Damage:
    damage: Damage = {}

    def read(name: str) -> None:
        try:
            if SHARD.fullmatch(name):
                store.read(*remake.located(store, name))
            else:
                store.root.read_table(name.removesuffix(".npz"))
        except MissingError:
            damage[name] = "missing"
        except (ValueError, RuntimeError):  # `DamagedError`, and the Zarr library's
            damage[name] = "damaged"

    with counting("verify", len(names)) as advance, ThreadPoolExecutor(THREADS) as pool:
        for _ in pool.map(read, names):
            advance()
    return dict(sorted(damage.items()))


def _mispainted(store: Store, names: list[str]) -> list[str]:
    """The shards of neurons that disagree with the table, as those from before an edit would."""

    def differs(name: str) -> bool:
        array, block = remake.located(store, name)
        return not np.array_equal(store.read(array, block), remake.due(store, array, block))

    with ThreadPoolExecutor(THREADS) as pool:
        return list(compress(names, pool.map(differs, names)))
