"""`bbseg edit`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from bbseg.cli.options import Scheduler, Slurm, Switch, Workers, numbers
from bbseg.errors import BbsegError

if TYPE_CHECKING:
    from bbseg.proofreading.request import Request
    from bbseg.store.layout import Store

Paths = Annotated[list[Path] | None, Parameter(consume_multiple=True, negative=())]
Points = Annotated[tuple[str, str] | None, Parameter(allow_leading_hyphen=True, negative=())]
Point = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
# The edits that are made at points.
POINTED = ("move", "same", "apart", "unsure", "trace", "root", "soma", "type")


def edit(
    result: str,
    /,
    *,
    merge: str | None = None,
    split: int | None = None,
    remove: str | None = None,
    move: Point = None,
    to: int | None = None,
    seeds: Paths = None,
    same: Points = None,
    apart: Points = None,
    unsure: Points = None,
    trace: Points = None,
    root: Point = None,
    soma: Point = None,
    type: Points = None,
    swc: Path | None = None,
    check: str | None = None,
    uncheck: str | None = None,
    questions: int | None = None,
    neuron: int | None = None,
    um: Switch = False,
    undo: Switch = False,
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
    same
        Two points, as Z,Y,X Z,Y,X, that lie on one neuron. Earlier answers are kept.
    apart
        Two points that lie on different neurons. Their label is cut between them.
    unsure
        Two points of which one cannot tell. That place is not asked about again.
    trace
        Two points. The brightest path between them joins the neuron at the first.
    root
        A point at which its neuron's tree is to be rooted.
    soma
        A point in a cell body, which becomes the soma and root of its neuron's tree.
    type
        axon, dendrite or apical, and then a point on the branch that is to have that type.
    swc
        A tree that was mended in another tool, in µm. It replaces that of its neuron.
    check
        Neurons to mark as checked, which the CSV exports.
    uncheck
        Neurons to take that mark from.
    questions
        List so many pairs of points whose --same or --apart would mend most.
    neuron
        The one neuron that --questions are to be about.
    um
        Points are in µm, not voxels.
    undo
        Take back the last edit.
    """
    from contextlib import nullcontext

    from bbseg.output.report.page import build
    from bbseg.proofreading.opening import open_settled
    from bbseg.proofreading.session import editing
    from bbseg.workers.cluster import connect
    from bbseg.workers.runner import Runner

    flags = {"merge": merge, "split": split, "remove": remove, "move": move, "root": root}
    flags |= {"soma": soma, "swc": str(swc) if swc else None, "check": check, "uncheck": uncheck}
    pairs = {"same": same, "apart": apart, "unsure": unsure, "trace": trace, "type": type}
    given = {name: [str(value)] for name, value in flags.items() if value is not None}
    given |= {name: list(words) for name, words in pairs.items() if words}
    if len(given) + undo + bool(seeds and split is None) + (questions is not None) > 1:
        every = ", ".join(f"--{name}" for name in (*flags, *pairs, "seeds", "questions"))
        raise BbsegError(f"Give one of {every} and --undo.")
    if to is not None and move is None:
        raise BbsegError("--to goes with --move Z,Y,X, which says what to move.")
    if neuron is not None and questions is None:
        raise BbsegError("--neuron goes with --questions, as in --questions 5 --neuron 14.")
    if um and not (seeds or given.keys() & POINTED):
        raise BbsegError("--um is the unit of points, as in --move or --seeds. Give such an edit.")
    store = open_settled(result)
    if not (given or seeds or undo):
        lines = (
            _log_lines(store) if questions is None else _question_lines(store, questions, neuron)
        )
        print("\n".join(lines))
        return
    request = None if undo else _request(given, to, seeds or [], um, store)
    words = [word for name, values in given.items() for word in (f"--{name}", *values)]
    words += ["--to", str(to)] * (to is not None) + ["--um"] * um
    words += ["--seeds", *map(str, seeds)] if seeds else []
    cluster = (workers, scheduler, slurm) != (None, None, None)
    running = connect(workers, scheduler, slurm) if cluster else nullcontext(Runner())
    with running as runner, editing(store, runner) as session:
        command = shlex.join(words)
        print(session.undo() if request is None else session.apply(request, command), flush=True)
        session.paint()
        with session.after_edit():
            build(runner, store)


def _log_lines(store: "Store") -> list[str]:
    from bbseg.store.edit_log import Log

    return [
        f"{number}. {entry.time}  {entry.command}\n   {entry.state}: {entry.outcome}"
        for number, entry in enumerate(Log.read(store.root).entries, start=1)
    ] or ["No edits yet. `bbseg edit --help` lists those you can make."]


def _question_lines(store: "Store", most: int, neuron: int | None) -> list[str]:
    from bbseg.result import Result
    from bbseg.store.frame import spelled

    return [
        f"{spelled(question.a)} {spelled(question.b)}  {question}"
        for question in Result(store).questions(most, neuron)
    ] or ["No questions are left."]


def _request(
    given: dict[str, list[str]], to: int | None, files: list[Path], um: bool, store: "Store"
) -> "Request":
    import numpy as np

    from bbseg.proofreading.request import Request, at_points, on_neurons, typed_seed, typing
    from bbseg.proofreading.seed_files import read_mended, read_seeds

    action: Any
    action, words = next(iter(given.items()), ("seeds", []))
    if action in ("seeds", "split"):
        return Request(action, list(map(int, words)), read_seeds(files, store, um))
    if action == "swc":
        return Request(action, [], [read_mended(Path(words[0]), store)])
    if action not in POINTED:
        return on_neurons(action, numbers(words[0], f"--{action}", None, int))
    flag = f"--{action}"
    if action == "type":
        action, words = typing(words[0]), words[1:]
    points = np.array([numbers(word, flag, 3, float) for word in words])
    if action == "move":
        return Request(
            "move", [] if to is None else [to], [typed_seed(words[0], points, store, um)]
        )
    return at_points(store, action, points, um)
