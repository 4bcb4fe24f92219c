"""`bbseg verify`."""

from bbseg.cli.options import Switch
from bbseg.errors import BbsegError

_AS_FAR = ", as far as its tables tell: it is from before bbseg recorded a result's files"


def verify(result: str, /, *, repair: Switch = False) -> None:
    """Check that a result is whole, as after copying it. Reads every file, and changes none.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    repair
        Make again the neuron labels, pyramids and report that are missing or damaged.
    """
    from bbseg.proofreading import damage
    from bbseg.run import verification
    from bbseg.store.edit_log import LOG, Log
    from bbseg.store.layout import open_store

    store = open_store(result)
    if repair:
        verification.mend(store)
    found = {} if repair else damage.without_painting(store, verification.verify(store))
    store.check_current()
    undo = {} if LOG in found else verification.lost_undo_records(store)
    for name, fault in (found | undo).items():
        print(f"{fault}: {name}")
    damage.check_repairable(store, found)
    if found or Log.read(store.root).unfinished:
        problem = "What is listed can be made again" if found else "The last edit is unfinished"
        raise BbsegError(f"{problem}. Run `bbseg verify` with --repair.")
    if undo:
        raise BbsegError(
            "The labels are whole, but edits whose records are lost cannot be undone. "
            "Restore those from a copy."
        )
    print(f"{store.root.url} is whole{'' if 'contents' in store.record() else _AS_FAR}.")
