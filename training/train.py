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
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from fitting import averaged, fit
from mirroring import mirrored
from sampling import Sampler, Samples, Untrained
from severing import severed
from stacks import BUNDLES, Example, example, seeds
from threadpoolctl import threadpool_limits

from bbseg.config import Clustering
from bbseg.graph.colour.fading import fading_rates
from bbseg.graph.neurons import network, parting
from bbseg.graph.neurons.joining import WHOLE, Joined, join
from bbseg.graph.neurons.network import Network
from bbseg.graph.neurons.passes import first_pass, later_passes, long_pieces
from bbseg.graph.neurons.pieces import Links, Pieces, node_tally, share_of_pieces, whole_pieces
from bbseg.graph.neurons.setting import learn_setting
from bbseg.graph.neurons.states import State, Turn
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.neurons.verdict import Verdict
from bbseg.kernels.columns import rows_of
from bbseg.kernels.groups import count_of, sums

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
    "unite": ("unite",),
    "reunite": ("unite",),
    "part": ("part",),
    "real": ("real",),
    "confidence": ("share", "error"),
}
# These networks average several fits, whose chance differences would otherwise decide close cases.
MEMBERS = {"rejoin": 2, "reunite": 6, "part": 6, "real": 2, "confidence": 4}
# Cases from a stack of 1,500 supervoxels; larger stacks give more.
QUOTA, VERDICT_QUOTA = 2000, 200


def cached(path: Path, make: Callable[[], T]) -> T:
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def pieces_of(tissue: Tissue, state: State, links: Links) -> tuple[np.ndarray, Pieces, np.ndarray]:
    """The pieces' names, the pieces, and each supervoxel's row among them."""
    tally = node_tally(tissue) | state.tally(tissue.graph.voxels)
    share = share_of_pieces(tally, state.labels, links, state.labels[links.pairs])
    names, pieces = whole_pieces([share])
    return names, pieces, rows_of(names, state.labels)


def united(tissue: Tissue, state: State, links: Links, judge: Sampler) -> State:
    _, pieces, labels = pieces_of(tissue, state, links)
    labels, sureness, _ = join(tissue.setting, Joined(labels, state.sureness, pieces), WHOLE, judge)
    return State.of(labels, sureness)


def parted(tissue: Tissue, state: State, links: Links, judge: Sampler) -> State:
    tried: np.ndarray | bool = True
    for _ in range(parting.ROUNDS):
        count = count_of(state.labels)
        sizes = sums(state.labels + 1, tissue.graph.voxels, count + 1)[1:]
        tried &= sizes >= parting.LEAST_SIZES * tissue.how.reliable_voxels
        labels = np.where(np.append(tried, False)[state.labels], state.labels, -1)
        sides = parting.seams_of(tissue, labels, links)
        smaller, odds = parting.best_cuts(tissue, state.labels, links, sides, judge)
        state, tried = state.after(Turn.cutting(odds, odds < 0), smaller), odds < 0
        tried = np.append(tried, tried[tried])
    return state


def run(found: Example, judge: Sampler, step: str, path: Path) -> None:
    """The cluster stage on a stack of one part, as far as `step` needs it."""

    def kept(suffix: str, last: str, make: Callable[[], T]) -> T:
        """What the steps up to `last` change is made anew in each of them."""
        if list(STEPS).index(step) > list(STEPS).index(last):
            return cached(path.with_suffix(suffix), make)
        path.with_suffix(suffix).unlink(missing_ok=True)
        make()
        raise Untrained

    graph = found.graph
    setting = learn_setting(graph, graph.voxels.sum(), found.packed, Clustering())
    tissue = Tissue.of(graph, setting)
    grown = kept(".first", "grow", partial(first_pass, tissue, judge))
    setting = replace(setting, fading=fading_rates(long_pieces(tissue, grown.labels)))
    tissue = Tissue.of(graph, setting)
    (labels, sureness, links), going = kept(
        ".later", "rejoin", partial(later_passes, tissue, grown, judge)
    )
    state = State.of(np.where(going, labels, -1), sureness)
    if step in ("unite", "reunite"):
        united(tissue, *severed(tissue, state, links, judge.seed), judge)
    state = kept(".united", "reunite", partial(united, tissue, state, links, judge))
    state = kept(".parted", "part", partial(parted, tissue, state, links, judge))
    _, pieces, labels = pieces_of(tissue, state, links)
    groups = Verdict.on(setting, pieces, labels, judge).neurites(setting.how.least_neuron_voxels)
    if step == "confidence":
        labels = np.append(groups, -1)[labels]
        verdict = Verdict.on(
            setting, *pieces_of(tissue, state._replace(labels=labels), links)[1:], judge
        )
        for name in STEPS[step]:
            verdict.estimate(name)


def sample(seed: int, cache: Path, networks: dict[str, Network], step: str) -> dict[str, Samples]:
    if seed >= BUNDLES and step != "confidence":
        return {}  # no join is right in a packed bundle, but its confidence must be low
    with threadpool_limits(1):
        found = mirrored(cached(cache / f"{seed}.pk", partial(example, seed)), seed)
        if len(found.graph) < 5:
            return {}
        many = QUOTA * min(len(found.graph) / 1500, 2.5) ** 0.5
        quota = VERDICT_QUOTA if step in ("real", "confidence") else round(many)
        judge = Sampler(found, seed, networks, STEPS[step], quota)
        with suppress(Untrained):
            run(found, judge, step, cache / str(seed))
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
