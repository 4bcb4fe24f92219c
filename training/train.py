"""Train all of bbseg's networks on its own simulator, and write their weights.

Scenes are simulated and taken through the product's stages up to merging. Then, in each round,
the product clusters them with the networks so far, and one is fitted anew to the cases met.
"""

import argparse
import json
import os
import pickle
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from examples import Example, clustered, example, followed, merged, with_halos
from fitting import Lesson, Member, averaged, fit
from held_out import f1_on, print_scores
from scene_tissues import bare_cells, beside_vessels, glowing_crop, stump, tangle
from teacher import Teacher
from threadpoolctl import threadpool_limits
from variations import in_grey, recoloured, shares_colours, varied

import bbseg
from bbseg.fibres import network
from bbseg.fibres.network import Network

WEIGHTS = Path(network.__file__).with_name("weights.npz")
# For each round, the network that it fits, the share of the scenes that it clusters for that, and
# the members. Each network judges by the odds of those before it, which must be final.
ROUNDS = (
    ("link", 0.05, [Member(40, 2000)]),
    ("link", 0.15, [Member(40, 5000)]),
    ("link", 1.0, 2 * [Member(40, 20_000)]),
    ("join", 0.1, [Member(32, 2000)]),
    ("join", 0.2, [Member(32, 5000)]),
    ("join", 1.0, 4 * [Member(40, 16_000, 0.15, 3, 0.4)]),
    ("quality", 0.7, 4 * [Member(48, 8000, 0.3, 1)]),
)
SCENES_OF_A_SEED = 100_000
# So many further scenes, as a share of those trained on, are scored at the end.
HELD_OUT = 0.04
# A small scene has few decisions, so it is varied until about so many supervoxels have been seen.
MOST_VARIATIONS, SUPERVOXELS = 3, 1000
# Most variations thin a scene. The join network also sees cells of like colour so often in full.
CROWDED = 2
# Sparse labelling gives many stacks with one neuron or a few, in one channel. So by this chance it
# also sees up to one of these counts in grey.
SPARSE, FEW = 0.8, (1, 4)
# The share of the scenes that the quality network also sees in one channel, and of those beside
# which it sees another of each of these kinds.
GREY = 0.25
FURTHER = {glowing_crop: 0.6, tangle: 0.15, stump: 0.12, bare_cells: 0.2, beside_vessels: 0.2}


def cached_example(scene: int, options: argparse.Namespace) -> Example:
    path = options.cache / f"{scene}.pickle"
    if not path.exists():
        path.with_suffix(".part").write_bytes(pickle.dumps(example(scene, options.shrink)))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


def lessons_of(
    scene: int, turn: int, networks: dict[str, Network], options: argparse.Namespace
) -> list[Lesson]:
    """What variations of one scene teach the network of this round."""
    rng, name = np.random.default_rng([options.seed, scene, turn]), ROUNDS[turn][0]
    whole, examples = with_halos(cached_example(scene, options)), []
    while len(examples) < MOST_VARIATIONS and sum(len(e.graph) for e in examples) < SUPERVOXELS:
        examples.append(merged(varied(whole, rng)))
    if name == "quality" and whole.owned.nnz and rng.random() < GREY:
        examples.append(merged(in_grey(whole, rng)))
    if name == "join" and shares_colours(whole):
        examples += [merged(recoloured(whole, rng)) for _ in range(CROWDED)]
    if name == "join" and whole.owned.nnz and rng.random() < SPARSE:
        examples.append(merged(in_grey(whole, rng, rng.choice(FEW))))
    for kind, share in FURTHER.items():
        if name == "quality" and rng.random() < share:
            examples.append(merged(with_halos(example(scene, options.shrink, kind))))
    lessons = []
    for found in (each for each in examples if len(each.graph)):
        teacher = Teacher(found, networks, rng.spawn(1)[0], name)
        (followed if name == "link" else clustered)(found, teacher)
        lessons += teacher.lessons
    return lessons


def taught(
    turn: int, networks: dict[str, Network], options: argparse.Namespace, pool: ProcessPoolExecutor
) -> Network:
    _, share, members = ROUNDS[turn]
    scenes = options.seed * SCENES_OF_A_SEED + np.arange(np.ceil(share * options.scenes), dtype=int)
    teach = partial(lessons_of, turn=turn, networks=networks, options=options)
    lessons = [lesson for some in pool.map(teach, scenes.tolist()) for lesson in some]
    seeds = [[options.seed, turn, k] for k in range(len(members))]
    # Threads share the lessons, which are a gigabyte.
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return averaged(list(threads.map(partial(fit, lessons), members, seeds)))


def train(options: argparse.Namespace, pool: ProcessPoolExecutor) -> dict[str, Network]:
    networks, started = {}, time.monotonic()
    for turn, (name, *_) in enumerate(ROUNDS):
        networks[name] = taught(turn, networks, options, pool)
        print(f"round {turn}, {name}: {time.monotonic() - started:.0f} s", flush=True)
    return networks


def write_weights(networks: dict[str, Network], options: argparse.Namespace) -> None:
    made = {name: getattr(options, name) for name in ("seed", "scenes", "shrink")}
    made |= {"version": bbseg.__version__, "rounds": ROUNDS}
    arrays = {f"{n}.{k}": a for n, each in networks.items() for k, a in each._asdict().items()}
    np.savez_compressed(options.output, training=json.dumps(made), **arrays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, default=1000)
    parser.add_argument("--shrink", type=float, default=1.0, help="of the scenes' sides")
    parser.add_argument(
        "--cache", type=Path, help="keeps the scenes; empty it after a change to them"
    )
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    options = parser.parse_args()
    with (
        threadpool_limits(1),
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool,
    ):
        options.cache = options.cache or Path(scratch)
        options.cache.mkdir(parents=True, exist_ok=True)
        networks = train(options, pool)
        write_weights(networks, options)
        stop = (options.seed + 1) * SCENES_OF_A_SEED
        unseen = range(stop - int(np.ceil(HELD_OUT * options.scenes)), stop)
        print_scores(unseen, pool.map(partial(f1_on, networks, options.shrink), unseen))


if __name__ == "__main__":
    main()
