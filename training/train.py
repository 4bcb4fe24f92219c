"""Train all of bbseg's networks on its own simulator, and write their weights.

Scenes are simulated and taken through the product's stages up to clustering. Then, in each round,
the product clusters them with the networks so far, and those are fitted anew to the cases met.
"""

import argparse
import json
import pickle
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from emphasis import emphasised
from examples import Example, clustered, example, with_halos
from fitting import Member, averaged, fit
from scene_tissues import glowing_crop
from scenes import kind_of
from teacher import Cases, Teacher
from threadpoolctl import threadpool_limits
from variations import hopeless, varied

import bbseg
from bbseg.neurons import network
from bbseg.neurons.network import Network

WEIGHTS = Path(network.__file__).with_name("weights.npz")
# For each round, the share of the scenes that it clusters, and the networks that it then fits.
ROUNDS = (
    (0.06, ("link",)),
    (0.1, ("link", "join")),
    (0.2, ("link", "join")),
    (0.5, ("link", "join")),
    (1.0, ("join",)),
    (1.0, ("quality",)),  # it judges by the odds of the other two, which must be final
)
# Each network is the mean of its members. Smooth ones hold up in stacks that are unlike any scene,
# and sharp ones tell close colours apart.
SMOOTH, SHARP = Member((64, 32), 16_000), Member((64, 32), 48_000, 0.08, 0.3, 0.1)
MEMBERS = {
    "link": 4 * [Member((96, 48), 30_000)],
    "join": 4 * [SMOOTH] + 4 * [SHARP],
    "quality": 8 * [Member((64, 32), 7000, 0.25)],
}
# A network that will be fitted again has at most so many, with fewer steps.
EARLY_MEMBERS = 2
SCENES_OF_A_SEED = 100_000
# A small scene has few decisions, so it is varied until about so many supervoxels have been seen.
MOST_VARIATIONS, SUPERVOXELS = 3, 1000
# The share of the scenes that the quality network also sees as a tangle, and of those beside which
# it sees a crop of glowing tissue.
TANGLED, GLOWING = 0.3, 0.4


def cached_example(scene: int, options: argparse.Namespace) -> Example:
    path = options.cache / f"{scene}.pickle"
    if not path.exists():
        path.with_suffix(".part").write_bytes(pickle.dumps(example(scene, options.shrink)))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


def lesson(
    scene: int, turn: int, networks: dict[str, Network], options: argparse.Namespace
) -> tuple[dict[str, Cases], float]:
    """The cases that variations of one scene lead to, and their mean F1."""
    rng, names = np.random.default_rng([options.seed, scene, turn]), ROUNDS[turn][1]
    whole, teachers, scores = with_halos(cached_example(scene, options)), [], []
    while len(teachers) < MOST_VARIATIONS and sum(len(t.owned) for t in teachers) < SUPERVOXELS:
        found = varied(whole, rng)
        teachers.append(Teacher(found, networks, rng, "link" in names))
        scores.append(teachers[-1].mean_f1(clustered(found, teachers[-1])))
    rare = []
    if "quality" in names and whole.owned.nnz and rng.random() < TANGLED:
        rare.append(hopeless(whole, rng))
    if "quality" in names and rng.random() < GLOWING:
        rare.append(with_halos(example(scene, options.shrink, glowing_crop)))
    for found in rare:
        teachers.append(Teacher(found, networks, rng, False))
        clustered(found, teachers[-1])
    met = {name: [cases for t in teachers if (cases := t.cases(name))] for name in names}
    return {name: Cases.joined(some) for name, some in met.items() if some}, np.mean(scores)


def train(options: argparse.Namespace, pool: ProcessPoolExecutor) -> dict[str, Network]:
    networks, met, started = {}, {name: [] for name in MEMBERS}, time.monotonic()
    scenes = options.seed * SCENES_OF_A_SEED + np.arange(options.scenes)
    for turn, (share, names) in enumerate(ROUNDS):
        some = scenes[: int(np.ceil(share * len(scenes)))].tolist()
        teach = partial(lesson, turn=turn, networks=networks, options=options)
        lessons, f1 = zip(*pool.map(teach, some), strict=True)
        kinds = np.array([kind_of(scene).__name__ for scene in some])
        means = (f"{kind} {np.mean(f1, where=kinds == kind):.3f}" for kind in np.unique(kinds))
        print(
            f"round {turn}, {time.monotonic() - started:.0f} s. F1:", ", ".join(means), flush=True
        )
        fits = {}
        for name in names:
            # The last two rounds' cases are the likest to those that the network will meet.
            met[name] = [
                *met[name][-1:],
                Cases.joined([each[name] for each in lessons if name in each]),
            ]
            cases, members = Cases.joined(met[name]), MEMBERS[name]
            if turn + 1 < len(ROUNDS) and name in ROUNDS[turn + 1][1]:
                steps = round(share**0.5 * members[0].steps)
                members = [member._replace(steps=steps) for member in members[:EARLY_MEMBERS]]
            if name == "quality":
                cases = emphasised(cases)
            fits[name] = [
                pool.submit(fit, cases, member, [options.seed, turn, k])
                for k, member in enumerate(members)
            ]
        networks = networks | {n: averaged([f.result() for f in each]) for n, each in fits.items()}
    return networks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, default=1200)
    parser.add_argument("--shrink", type=float, default=1.0, help="of the scenes' sides")
    parser.add_argument(
        "--cache", type=Path, help="keeps the scenes; empty it after a change to them"
    )
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool,
    ):
        options.cache = options.cache or Path(scratch)
        options.cache.mkdir(parents=True, exist_ok=True)
        networks = train(options, pool)
    made = {name: getattr(options, name) for name in ("seed", "scenes", "shrink")}
    made |= {"version": bbseg.__version__, "rounds": ROUNDS, "members": MEMBERS}
    arrays = {f"{n}.{k}": a for n, each in networks.items() for k, a in each._asdict().items()}
    np.savez_compressed(options.output, training=json.dumps(made), **arrays)


if __name__ == "__main__":
    main()
