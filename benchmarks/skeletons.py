"""How closely exported trees follow traced ones.

    python benchmarks/skeletons.py [--seeds N]
    python benchmarks/skeletons.py STACK.tif ... --voxel-size Z,Y,X [--in-voxels]

The first form simulates stacks. The second takes real stacks of one neuron each, with its tracing
beside it as STACK.swc. Each is segmented with no flags but the voxel size. A traced neuron is held
against the one connected tree that follows most of it, since that is what morphology tools measure.

F1       of that tree's cable against the traced cable, within 2 µm
routes   share of pairs of traced points, over 10 µm apart along the tracing, whose path in the
         tree has the traced length, within 15% + 2 µm
cable    its length over the traced length
forks    its branch points over the traced ones
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import bbseg
from bbseg.read.text.swc import Tree, read_swc
from bbseg.simulation.arbors import subdivided
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.trees.forests import Forest, graph_of
from bbseg.trees.trees import edge_lengths, separate

NEAR_UM, STEP_UM, POINTS = 2.0, 0.5, 200
CELLS = {"neurons": 3, "layout": "cortex", "somata": True, "microscope": Microscope()}
CASES = {
    "paper": {},
    "microscope": {"microscope": Microscope(), "layout": "volume"},
    "cortex": CELLS,
    "spiny cortex": CELLS | {"spines": 1.0},
}


def forest_of(tree):
    return Forest(np.arange(len(tree.parents)), tree.parents)


def paths_among(tree, nodes):
    edges = forest_of(tree).edges
    graph = graph_of(edges, len(tree.parents), edge_lengths(tree)[edges[:, 0]])
    return dijkstra(graph, directed=False, indices=nodes)[:, nodes]


def in_field(tree, size_um):
    """The largest part of a simulated tree that hangs together within the stack."""
    tree = subdivided(tree, STEP_UM)
    inside = forest_of(tree).only(((tree.points >= 0) & (tree.points < size_um)).all(axis=1))
    part = inside.only(inside.trees == np.bincount(inside.trees).argmax())
    return Tree(tree.points[part.rows], tree.radii[part.rows], part.parents)


def score(traced, candidates):
    """F1, routes, cable and forks of the best of `candidates`."""
    traced = subdivided(traced, STEP_UM)
    weights = edge_lengths(traced)
    followed = [weights @ (KDTree(t.points).query(traced.points)[0] <= NEAR_UM) for t in candidates]
    tree = subdivided(candidates[np.argmax(followed)], STEP_UM)
    away, twin = KDTree(tree.points).query(traced.points)
    cable = edge_lengths(tree)
    shared = cable @ (KDTree(traced.points).query(tree.points)[0] <= NEAR_UM)
    recall, precision = weights @ (away <= NEAR_UM) / weights.sum(), shared / cable.sum()
    picked = np.searchsorted(weights.cumsum(), (np.arange(POINTS) + 0.5) * weights.sum() / POINTS)
    true_um, found_um = paths_among(traced, picked), paths_among(tree, twin[picked])
    asked = np.isfinite(true_um) & (true_um > 10)
    seen = np.maximum.outer(away[picked], away[picked])[asked] <= NEAR_UM
    routes = seen & (np.abs(found_um[asked] - true_um[asked]) <= 0.15 * true_um[asked] + 2)
    forks = [(forest_of(each).degrees > 2).sum() for each in (tree, traced)]
    return (
        2 * recall * precision / max(recall + precision, 1e-9),
        routes.mean(),
        cable.sum() / weights.sum(),
        forks[0] / forks[1] if forks[1] else np.nan,
    )


def report(name, image, tracings, voxel_size_um):
    with tempfile.TemporaryDirectory() as folder:
        result = bbseg.segment(image, Path(folder) / "out.ome.zarr", voxel_size=voxel_size_um)
        pieces = [piece for tree in result.skeletons().values() for piece in separate(tree)]
    pieces = [piece for piece in pieces if len(piece.parents) > 1]
    scores = np.nanmean([score(traced, pieces) for traced in tracings], axis=0)
    print(f"| {name} |", " | ".join(f"{value:.2f}" for value in scores), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stacks", nargs="*", type=Path)
    parser.add_argument("--voxel-size", default="1,1,1", help="of STACK, in µm")
    parser.add_argument("--in-voxels", action="store_true", help="the tracings are not in µm")
    parser.add_argument("--seeds", type=int, default=3, help="simulations of each case")
    arguments = parser.parse_args()
    print("| stack | F1 | routes | cable | forks |\n|---|--:|--:|--:|--:|")
    size_um = tuple(map(float, arguments.voxel_size.split(",")))
    for path in arguments.stacks:
        traced, unit = read_swc(path.with_suffix(".swc")), size_um if arguments.in_voxels else 1
        report(path.stem, path, [Tree(traced.points * unit, traced.radii, traced.parents)], size_um)
    for name, changes in {} if arguments.stacks else CASES.items():
        for seed in range(arguments.seeds):
            settings = Simulation(seed=seed, **changes)
            stack = simulate(settings)
            tracings = [in_field(neuron.tree, settings.size_um) for neuron in stack.neurons]
            report(f"{name} {seed}", stack.image, tracings, settings.voxel_size_um)


if __name__ == "__main__":
    main()
