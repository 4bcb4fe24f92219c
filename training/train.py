"""Train the networks that weigh joins, on bbseg's own simulator, and write their weights.

python training/train.py CACHE [--stacks N] [STEP ...]

CACHE is a folder for the simulated graphs and the samples, so that later steps can be repeated.
"""

import argparse
import pickle
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from fitting import averaged, fit
from mirroring import mirrored
from sampling import Sampler, Samples, Untrained
from stacks import example, seeds
from threadpoolctl import threadpool_limits

from bbseg.config import Clustering
from bbseg.graph.neurons import network, parting
from bbseg.graph.neurons.joining import FIRST, State, first_pass, later_passes
from bbseg.graph.neurons.network import Network
from bbseg.graph.neurons.tissue import Tissue, learn_setting
from bbseg.graph.neurons.verdict import Verdict, verdict_on

T = TypeVar("T")
WEIGHTS = Path(network.__file__).with_name("weights.npz")
STACKS = 300
# Each step samples the cases that the networks so far lead to, and fits these networks to them.
STEPS = {
    "touch": ("touch",),
    "grow": ("grow",),
    "meet": ("meet",),
    "join": ("join",),
    "rejoin": ("meet", "join"),
    "polish": ("join",),
    "part": ("part",),
    "verdict": Verdict._fields,
}
# These steps average several fits, whose chance differences would otherwise decide close cases.
MEMBERS = {"polish": 3, "part": 4, "verdict": 2}
# Cases from a stack of 1,500 supervoxels; larger stacks give more.
QUOTA, VERDICT_QUOTA = 2000, 100


def cached(path: Path, make: Callable[[], T]) -> T:
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def parted(tissue: Tissue, state: State, judge: Sampler) -> State:
    untried = parting.large_pieces(tissue, state.labels)
    for _ in range(parting.ROUNDS):
        sides = parting.seams_of(tissue, state.labels, state.links, untried)
        state, untried = parting.part(tissue, state, sides, judge)
    return state


def sample(seed: int, cache: Path, networks: dict[str, Network], step: str) -> dict[str, Samples]:
    with threadpool_limits(1):
        found = cached(cache / f"{seed}.pk", partial(example, seed))
        if len(found.graph) < 5:
            return {}
        found, how = mirrored(found, seed), Clustering()
        graph = found.graph
        tissue = Tissue.of(graph, learn_setting(graph, graph.voxels.sum(), found.packed, how), how)
        quota = VERDICT_QUOTA if step == "verdict" else QUOTA * min(len(graph) / 1500, 2.5) ** 0.5
        judge = Sampler(found, seed, networks, STEPS[step], round(quota))
        with suppress(Untrained):
            if step in (FIRST.links, FIRST.joins):
                (cache / f"{seed}.first").unlink(missing_ok=True)
                first_pass(tissue, judge)
            else:
                state = cached(cache / f"{seed}.first", partial(first_pass, tissue, judge))
                tissue = tissue.with_fading(state.labels)
                if step in ("part", "verdict"):
                    state = cached(
                        cache / f"{seed}.later", partial(later_passes, tissue, state, judge)
                    )
                    verdict_on(tissue, parted(tissue, state, judge), judge)
                else:
                    (cache / f"{seed}.later").unlink(missing_ok=True)
                    later_passes(tissue, state, judge)
    return judge.samples()


def train(cache: Path, step: str, stacks: int) -> None:
    earlier, started = list(STEPS)[: list(STEPS).index(step)], time.monotonic()
    networks: dict[str, Network] = {}
    for name in earlier:
        networks |= pickle.loads((cache / f"{name}.networks").read_bytes())
    with ProcessPoolExecutor() as pool:
        found = list(
            pool.map(
                partial(sample, cache=cache, networks=networks, step=step),
                seeds(stacks),
            )
        )
        cases = [
            Samples.joined([each[name] for each in found if name in each]) for name in STEPS[step]
        ]
        (cache / f"{step}.cases").write_bytes(pickle.dumps(cases))
        print(
            f"{step}: {len(cases[-1].targets):,} cases after {time.monotonic() - started:.0f} s",
            flush=True,
        )
        members = range(MEMBERS.get(step, 1))
        fits = [[pool.submit(fit, each, member) for member in members] for each in cases]
        nets = (averaged([future.result() for future in futures]) for futures in fits)
        fitted = dict(zip(STEPS[step], nets, strict=True))
    (cache / f"{step}.networks").write_bytes(pickle.dumps(fitted))
    tables = [each.table(name) for name, each in (networks | fitted).items()]
    np.savez_compressed(WEIGHTS, **{key: array for table in tables for key, array in table.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cache", type=Path)
    parser.add_argument("steps", nargs="*", default=list(STEPS))
    parser.add_argument("--stacks", type=int, default=STACKS)
    options = parser.parse_args()
    options.cache.mkdir(exist_ok=True)
    for step in options.steps:
        train(options.cache, step, options.stacks)


if __name__ == "__main__":
    main()
