"""Reading every file of a finished result, to find damage that its size and ending do not show."""

from concurrent.futures import ThreadPoolExecutor
from itertools import compress

import numpy as np

from bbseg.editing.damage import find_damage, repair
from bbseg.editing.session import Session
from bbseg.errors import MissingError
from bbseg.execution.progress import counting, say
from bbseg.execution.runner import Runner
from bbseg.io.contents import SHARD, Damage, described
from bbseg.io.edit_log import CHANGES, LOG, Log
from bbseg.io.lock import locked
from bbseg.io.store import REPORT, SECOND_OWNERS, Store
from bbseg.report import page
from bbseg.stages import remake
from bbseg.stages.repaint import THREADS


def verify(store: Store) -> Damage:
    """Changes nothing. Intermediates are left out: a run checks those that it needs."""
    damage = find_damage(store)
    names = [f"bbseg/tables/{name}" for name in store.tables.sizes() if name.endswith(".npz")]
    names += [
        store.shard_name(array, block)
        for array in (*remake.pyramid_arrays(store), SECOND_OWNERS)
        if f"{array}/zarr.json" not in damage
        for block in remake.array_grid(store, array)
    ]
    damage |= _unreadable(store, [name for name in names if name not in damage])
    if not (_lacks_sources(damage) or Log.read(store.root).unfinished):
        names = [n for n in names if n.startswith("labels/neurons/") and n not in damage]
        damage |= dict.fromkeys(_mispainted(store, names), "damaged")
    return damage


def mend(store: Store) -> None:
    """Make again all that `verify` finds; or, if anything cannot be, raise and change nothing."""
    with locked(store.root):
        repair(store, damage := verify(store))
        session = Session(store)
        session.recover()
        session.paint()
        if REPORT in damage:
            page.build(Runner(), store)
            say(f"Warning: {described(store.root, {REPORT: damage[REPORT]})} It is drawn again.")


def lost_undo_records(store: Store) -> Damage:
    """Without one, an edit stays in the labels but cannot be undone."""
    entries = Log.read(store.root).entries
    names = [f"{CHANGES}/{row}.npz" for row, each in enumerate(entries) if each.state == "applied"]
    return _unreadable(store, names)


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
