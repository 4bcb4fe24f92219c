"""`bbseg edit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from bbseg.cli.export import Flag
from bbseg.cli.options import Scheduler, Slurm, Workers, numbers
from bbseg.errors import BbsegError

if TYPE_CHECKING:
    from bbseg.editing.request import Request
    from bbseg.io.store import Store

Paths = Annotated[list[Path] | None, Parameter(consume_multiple=True, negative=())]


def edit(
    result: str,
    /,
    *,
    merge: str | None = None,
    split: int | None = None,
    remove: str | None = None,
    move: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    to: int | None = None,
    seeds: Paths = None,
    um: Flag = False,
    undo: Flag = False,
    workers: Annotated[Workers, Parameter(help="Worker processes. Default: none.")] = None,
    scheduler: Scheduler = None,
    slurm: Slurm = None,
) -> None:
    """Proofread a result, one edit at a time. With no edit, list those made so far.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    merge
        Neurons to join, such as 3,7. They keep the first id.
    split
        A neuron to divide in two. Two --seeds can say where.
    remove
        Neurons to erase, such as 4 or 4,9.
    move
        Z,Y,X of a voxel in the whole stack. Its supervoxel becomes a new neuron, or joins --to.
    to
        The neuron that --move adds to, or 0 to erase the supervoxel.
    seeds
        Cluster again, guided by SWC files or folders (in µm), or by tables of z, y, x and group.
    um
        --move and seed points are in µm, not voxels.
    undo
        Take back the last edit.
    """
    from contextlib import nullcontext

    from bbseg import editing
    from bbseg.execution.cluster import connect
    from bbseg.execution.runner import Runner
    from bbseg.execution.tasks import known_causes
    from bbseg.io.edit_log import Log
    from bbseg.io.lock import locked
    from bbseg.io.shell import quote

    flags = {"merge": merge, "split": split, "remove": remove, "move": move}
    given = {name: str(value) for name, value in flags.items() if value is not None}
    if len(given) + undo + bool(seeds and split is None) > 1:
        raise BbsegError("Give one of --merge, --split, --remove, --move, --seeds and --undo.")
    if to is not None and move is None:
        raise BbsegError("--to goes with --move Z,Y,X, which says what to move.")
    if um and move is None and not seeds:
        raise BbsegError("--um is the unit of --move or --seeds. Give one of them too.")
    store = editing.open_settled(result)
    if not (given or seeds or undo):
        entries = Log.read(store.root).entries
        for number, entry in enumerate(entries, start=1):
            print(f"{number}. {entry.time}  {entry.command}\n   {entry.state}: {entry.outcome}")
        if not entries:
            print("No edits yet. `bbseg edit --help` lists those you can make.")
        return
    request = None if undo else _request(given, to, seeds or [], um, store)
    words = [word for name, value in given.items() for word in (f"--{name}", value)]
    words += ["--to", str(to)] * (to is not None) + ["--um"] * um
    words += ["--seeds", *map(str, seeds)] if seeds else []
    cluster = (workers, scheduler, slurm) != (None, None, None)
    running = connect(workers, scheduler, slurm) if cluster else nullcontext(Runner())
    with known_causes(), locked(store.root), running as runner:
        if request is None:
            print(editing.undo(runner, store))
        else:
            print(editing.apply(runner, store, request, " ".join(map(quote, words))))


def _request(
    given: dict[str, str], to: int | None, files: list[Path], um: bool, store: "Store"
) -> "Request":
    import numpy as np

    from bbseg.editing.request import Request, typed_seed
    from bbseg.editing.seed_files import read_seeds

    if "merge" in given:
        neurons = list(numbers(given["merge"], "--merge", None, int))
        if len(set(neurons)) < 2:
            raise BbsegError("--merge takes two or more different neurons, such as 3,7.")
        return Request("merge", neurons)
    if "remove" in given:
        return Request("remove", list(numbers(given["remove"], "--remove", None, int)))
    if "move" in given:
        point = np.array([numbers(given["move"], "--move", 3, float)])
        seed = typed_seed(given["move"], point, store, um)
        return Request("move", [] if to is None else [to], [seed])
    seeds = read_seeds(files, store, um)
    if "split" in given:
        return Request("split", [int(given["split"])], seeds)
    return Request("seeds", [], seeds)
