"""Whole runs of this checkout and of another, one after the other on two workers.

python benchmarks/compare.py OTHER_CHECKOUT [STACK ...]

Without a stack, it is the dense one of speed.py.
"""

import argparse
from pathlib import Path

from measuring import ENVIRONMENT, SCRATCH, dense_stack, segment, stack_of

from bbseg.simulation.settings import Simulation


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("stacks", type=Path, nargs="*")
    options = parser.parse_args()
    checkouts = {"other": options.other, "this": Path(__file__).parents[1]}

    def run(stack, name):
        # Without the safe path, `python -m` would prefer a checkout in the current folder.
        env = ENVIRONMENT | {"PYTHONPATH": str(checkouts[name].resolve()), "PYTHONSAFEPATH": "1"}
        return segment(stack, SCRATCH / f"{name}.ome.zarr", "--workers", "2", env=env)

    for name in checkouts:  # so that neither is timed while it compiles
        run(stack_of(Simulation()), name)
    for stack in options.stacks or [dense_stack()]:
        runs = {name: run(stack, name) for name in checkouts}
        for name, timed in runs.items():
            print(
                f"{name}: {timed.seconds:.1f} s, {timed.total_bytes / 2**30:.2f} GiB", timed.stages
            )
        print(f"{stack}: {runs['other'].seconds / runs['this'].seconds:.2f}× as fast", flush=True)


if __name__ == "__main__":
    main()
