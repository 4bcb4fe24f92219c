"""Redraw the paper's figure 4 for both presets: accuracy by density, colour noise and channels.

python benchmarks/figure4.py [--seeds N] [--shape Z,Y,X] [--out FILE.png]
"""

import argparse
import io
import tempfile
from collections import defaultdict
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bbseg
from bbseg.cli.options import numbers
from bbseg.simulation.blockwise import write_simulation
from bbseg.simulation.labels import open_labels
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Simulation
from bbseg.simulation.stored import open_truth
from bbseg.workers.cluster import connect

BASE = {"neurons": 9, "colour_step": 0.04, "channels": 4}
NEURONS = (5, 9, 13)
COLOUR_STEPS = (0.01, 0.02, 0.03, 0.04, 0.1)
CHANNELS = (3, 4, 5)
COUNTS = range(6, 13)
PRESETS = {"auto": "#0b6fb8", "paper": "#d9730d"}


def case(**changes):
    return tuple((BASE | changes).items())


def plan():
    """For each stack, the neuron counts to give; None leaves the count to bbseg."""
    counts = {case(neurons=n): [n, None] for n in NEURONS}
    counts |= {case(colour_step=step): [BASE["neurons"], None] for step in COLOUR_STEPS}
    return counts | {case(channels=channels): [*COUNTS, None] for channels in CHANNELS}


def measure(shape, seeds):
    """Foreground Rand indices by (stack, preset, count), and densities by stack; one a seed."""
    ari, density = defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch, connect() as runner, runner.client.as_current():
        stack, result = Path(scratch) / "stack.ome.zarr", Path(scratch) / "result.ome.zarr"
        for seed in range(seeds):
            for key, counts in plan().items():
                settings = Simulation(shape=shape, seed=seed, **dict(key))
                record = write_simulation(runner, stack, settings, overwrite=True)
                density[key].append(record["foreground"])
                for preset in PRESETS:
                    for count in counts:
                        # On the same output, a new count reruns only clustering and painting.
                        fresh = preset == "auto" and count == counts[0]
                        with redirect_stderr(io.StringIO()):
                            bbseg.segment(
                                stack, result, preset=preset, neurons=count, overwrite=fresh
                            )
                        scores = score(open_labels(result), open_truth(stack))
                        ari[key, preset, count].append(scores.ari)
                    row = "  ".join(f"{k or 'none'}: {ari[key, preset, k][-1]:.3f}" for k in counts)
                    print(f"seed {seed} {dict(key)} {preset:5} by count  {row}", flush=True)
    return ari, density


def draw(ari, density, title):
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    by_density, by_step, by_count = figure.subplots(1, 3, sharey=True)

    def curve(axes, x, runs, preset, **style):
        y = [np.mean(ari[key, preset, count]) for key, count in runs]
        axes.plot(x, y, color=PRESETS[preset], markersize=5, **style)

    crowded = [case(neurons=n) for n in NEURONS]
    drifting = [case(colour_step=step) for step in COLOUR_STEPS]
    shares = [100 * np.mean(density[key]) for key in crowded]
    for preset in PRESETS:
        for axes, x, keys in ((by_density, shares, crowded), (by_step, COLOUR_STEPS, drifting)):
            given = [(key, dict(key)["neurons"]) for key in keys]
            curve(axes, x, given, preset, marker="o", label=f"{preset}, true count")
            style = {"marker": "o", "linestyle": ":", "markerfacecolor": "white"}
            curve(
                axes, x, [(key, None) for key in keys], preset, label=f"{preset}, no count", **style
            )
        for channels, marker, line in zip(CHANNELS, "^os", ("--", "-", "-."), strict=True):
            runs = [(case(channels=channels), count) for count in COUNTS]
            label = f"{preset}, {channels} channels"
            curve(by_count, COUNTS, runs, preset, marker=marker, linestyle=line, label=label)

    by_density.set(xlabel="voxels in a neuron, % (5, 9 and 13 neurons)", ylim=(0, 1.02))
    by_density.set_ylabel("adjusted Rand index, foreground")
    by_step.set_xlabel("colour step σ1")
    by_count.set_xlabel("count given, for 9 neurons")
    for axes in (by_density, by_count):
        axes.legend(
            frameon=False, fontsize=9, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2)
        )
    for axes, name in zip(
        figure.axes, ("a  Density", "b  Colour noise", "c  Channels"), strict=True
    ):
        axes.set_title(name, loc="left", weight="bold")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
    figure.supxlabel(title, size=9, color="0.35")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1, help="stacks to average at each point")
    parser.add_argument("--shape", default="40,200,200")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/figure4.png")
    args = parser.parse_args()
    shape = numbers(args.shape, "--shape", 3, int)
    title = (
        f"Generated arbors in {'×'.join(map(str, shape))} voxels; stacks per point: {args.seeds}. "
        "Unless varied: 9 neurons, 4 channels, σ1 = 0.04, σ2 = 0.1."
    )
    draw(*measure(shape, args.seeds), title).savefig(args.out, dpi=130)
    print(f"Wrote {args.out}")


if __name__ == "__main__":
    main()
