"""Forty small stacks in one command, against forty commands.

python benchmarks/study.py [--stacks 40]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from measuring import BBSEG, seconds_of

import bbseg
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Microscope, Simulation


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stacks", type=int, default=40)
    count = parser.parse_args().stacks
    with tempfile.TemporaryDirectory() as scratch:
        stacks = [Path(scratch, f"{seed}.tif") for seed in range(count)]
        for seed, path in enumerate(stacks):
            scene = Simulation(shape=(32, 160, 160), channels=3, microscope=Microscope(), seed=seed)
            tifffile.imwrite(path, simulate(scene).image.swapaxes(0, 1), imagej=True)
        command = [*BBSEG, "segment", "--workers", "2"]
        seconds_of([*command, stacks[0], "-o", Path(scratch, "compiling")])
        together = seconds_of([*command, *stacks, "-o", Path(scratch, "study")])
        apart = sum(seconds_of([*command, path, "-o", path.with_suffix("")]) for path in stacks)
        same = sum(
            np.array_equal(*(np.asarray(bbseg.open_result(each).neurons) for each in pair))
            for path in stacks
            for pair in [(path.with_suffix(""), Path(scratch, "study", f"{path.stem}.ome.zarr"))]
        )
    print(
        f"one command: {together:.0f} s; {count} commands: {apart:.0f} s; {together / apart:.2f}×"
    )
    print(f"the same labels: {same} of {count}")


if __name__ == "__main__":
    main()
