"""`bbseg evaluate` and `bbseg demo`."""

from dataclasses import asdict
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING

from bbseg.cli.options import Scheduler, Slurm, Switch, Workers

if TYPE_CHECKING:
    from bbseg.simulation.scoring import Scores


def evaluate(
    result: str,
    truth: str,
    /,
    *,
    json: Switch = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    slurm: Slurm = None,
) -> None:
    """Score a segmentation of a simulated stack.

    Parameters
    ----------
    result
        The output of `bbseg segment`, or a label image such as a TIFF.
    truth
        The output of `bbseg simulate`.
    json
        Print the scores as JSON.
    """
    from bbseg.simulation.labels import open_labels
    from bbseg.simulation.scoring import check_shapes, score
    from bbseg.simulation.stored import open_truth
    from bbseg.workers.cluster import connect

    labels, known = open_labels(result), open_truth(truth)
    check_shapes(labels, known)
    if len(known.grid) <= 4 and (workers, scheduler, slurm) == (None, None, None):
        scores = score(labels, known)  # done before a cluster would have started
    else:
        with connect(workers, scheduler, slurm) as runner:
            scores = score(labels, known, runner)
    print(dumps(asdict(scores)) if json else f"{_by_neuron(scores)}\n\n{_summary(scores)}")


def demo(folder: Path = Path("bbseg-demo"), /, *, workers: Workers = None) -> None:
    """Simulate a stack, segment it, score the result and draw it beside the truth.

    Parameters
    ----------
    folder
        Where to put the stack, the result and the picture.
    """
    from bbseg.demo import PICTURE, run_demo

    scores = run_demo(folder, workers)
    print(f"{_summary(scores)}\nPicture: {folder / PICTURE}")


def _summary(scores: "Scores") -> str:
    return (
        f"{scores.labels} labels for {scores.neurons} neurons\n"
        f"adjusted Rand index, foreground  {scores.ari:.3f}\n"
        f"adjusted Rand index, all voxels  {scores.ari_all:.3f}\n"
        f"mean F1 of the neurons           {scores.f1:.3f}\n"
        f"share of voxels in stray labels  {scores.stray:.3f}"
    )


def _by_neuron(scores: "Scores") -> str:
    rows = (
        f"{m.neuron:6} {m.label or '-':>6} {m.f1:6.3f} {m.recall:7.3f} {m.precision:10.3f}"
        for m in scores.matches
    )
    return "\n".join(["neuron  label     F1  recall  precision", *rows])
