"""What answering a result's questions from the truth gains, as a curve for each simulated case.

python benchmarks/proofreading.py [--seeds 1010 1011] [--out FILE.png]
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from accuracy import CASES
from matplotlib.figure import Figure

import bbseg
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Simulation

NAMES = [name for name in CASES if name != "paper"]
ANSWERS = np.linspace(0, 2, 9)  # for each neuron


def curve(name, seed):
    settings = Simulation(**CASES[name], seed=seed)
    simulated = simulate(settings)
    rows, given, scores = simulated.truth.rows, 0, []

    def owners(point):
        return set(rows["neuron"][np.abs(rows["voxel"] - point).max(axis=1) <= 1].tolist())

    with tempfile.TemporaryDirectory() as folder:
        out, size_um = Path(folder, "out"), settings.voxel_size_um
        result = bbseg.segment(simulated.image, out, voxel_size=size_um, workers=1)
        for wanted in np.rint(ANSWERS * len(np.unique(rows["neuron"]))):
            while given < wanted and (questions := result.questions(1)):
                a, b = questions[0].a, questions[0].b
                result.answer(a, b, same=bool(owners(a) & owners(b)))
                given += 1
            scores.append(score(np.asarray(result.neurons), simulated.truth).f1)
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1010, 1011])
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/answers.png")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(curve, *zip(*product(NAMES, options.seeds), strict=True)))
    curves = np.reshape(found, (len(NAMES), len(options.seeds), -1)).mean(axis=1)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, scores in zip(NAMES, curves, strict=True):
        print(f"{name}: {scores.round(3)}")
        axes.plot(ANSWERS, scores, marker="o", markersize=4, label=name)
    print(f"error removed: {1 - (1 - curves[:, -1]).sum() / (1 - curves[:, 0]).sum():.0%}")
    axes.set(xlabel="answers for each neuron", ylabel="F1", ylim=(None, 1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(options.out, dpi=110)


if __name__ == "__main__":
    main()
