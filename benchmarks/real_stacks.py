"""Accuracy in real light: segments stacks made from public ones, and prints a Markdown table.

docs/benchmarks.md says where the public stacks are from, and what FOLDER must hold.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from real_cases import CASES, Stack

import bbseg
from bbseg.simulation.scoring import Scores, score


def segment_and_score(stack: Stack) -> Scores:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "out.ome.zarr"
        result = bbseg.segment(stack.image, out, voxel_size=stack.voxel_size_um)
        return score(np.asarray(result.neurons), stack.truth)


def row(name: str, runs: list[Scores]) -> str:
    matches = [(m.f1, m.recall, m.precision) for run in runs for m in run.matches]
    means = " | ".join(f"{mean:.2f}" for mean in np.mean(matches, axis=0))
    labels = np.mean([run.labels for run in runs])
    return f"| `{name}` | {CASES[name].title} | {means} | {labels:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="holds the public stacks")
    parser.add_argument(
        "cases", nargs="*", default=list(CASES), metavar="CASE", help=f"any of {', '.join(CASES)}"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="the table has the mean")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"no case is called {unknown[0]}. The cases are {', '.join(CASES)}.")
    needed = {options.folder / file for name in options.cases for file in CASES[name].files}
    if missing := sorted(str(path) for path in needed if not path.exists()):
        advice = "docs/benchmarks.md says where each is published. Or name cases that need none."
        raise SystemExit("\n".join([*(f"Missing: {path}" for path in missing), advice]))

    print("| case | stack | F1 | recall | precision | labels |\n|---|---|--:|--:|--:|--:|")
    for name in options.cases:
        stacks = (
            CASES[name].build(options.folder, np.random.default_rng(s)) for s in options.seeds
        )
        print(row(name, list(map(segment_and_score, stacks))), flush=True)


if __name__ == "__main__":
    main()
