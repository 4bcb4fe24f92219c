"""How closely exported skeletons follow the true cable.

    python benchmarks/skeletons.py [FOLDER] [--seeds N]

Simulated stacks go through the whole pipeline with no flags. FOLDER may hold single-neuron
stacks NAME.tif with gold tracings NAME.swc in pixels and slices, such as DIADEM's.

recall      share of true cable within 2 voxels of the skeleton of its own neuron, which is the
            one matched to it, one to one
any         the same, but of any neuron's skeleton: what is left is no fault of clustering
precision   share of skeleton within 2 voxels of true cable
length      total skeleton length over total true length
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

import bbseg
from bbseg.io.swc import Tree, read_swc
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.skeletons.trees import points_along

TOLERANCE_VOXELS = 2
CASES = {
    "paper": {},
    "microscope": {"microscope": Microscope()},
    "somata": {"somata": True, "layout": "volume"},
}


def score(truths, skeletons, voxel_size_um, shape):
    """Recall, recall by any neuron, precision and length ratio, for lists of trees in µm."""

    def cable(tree):
        points, lengths_um = points_along(tree, min(voxel_size_um) / 2)
        voxels = points / voxel_size_um
        inside = ((voxels > -0.5) & (voxels < np.array(shape) - 0.5)).all(axis=1)
        return voxels[inside], lengths_um[inside]

    def near(line, others):
        index = KDTree(np.concatenate([voxels for voxels, _ in others]))
        return line[1][
            np.isfinite(index.query(line[0], distance_upper_bound=TOLERANCE_VOXELS)[0])
        ].sum()

    true, found = list(map(cable, truths)), list(map(cable, skeletons))
    true_um, found_um = (sum(lengths.sum() for _, lengths in lines) for lines in (true, found))
    pairs = np.array([[near(line, [other]) for other in found] for line in true])
    return (
        pairs[linear_sum_assignment(pairs, maximize=True)].sum() / true_um,
        sum(near(line, found) for line in true) / true_um,
        sum(near(line, true) for line in found) / found_um,
        found_um / true_um,
    )


def measure(name, image, truths, voxel_size_um):
    with tempfile.TemporaryDirectory() as folder:
        result = bbseg.segment(image, Path(folder) / "out.ome.zarr", voxel_size=voxel_size_um)
        started = time.perf_counter()
        skeletons = list(result.skeletons().values())
        seconds = time.perf_counter() - started
        scores = score(truths, skeletons, voxel_size_um, result.neurons.shape)
    cells = [name, f"{len(skeletons)} of {len(truths)}", *(f"{s:.3f}" for s in scores)]
    print("|", " | ".join(cells), f"| {seconds:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=3, help="simulations of each case")
    parser.add_argument("--z-step", type=float, default=3.03, help="of FOLDER's stacks, in pixels")
    arguments = parser.parse_args()
    print("| stack | neurons | recall | any | precision | length | seconds |")
    print("|---" * 7 + "|")
    for name, changes in CASES.items():
        for seed in range(arguments.seeds):
            settings = Simulation(seed=seed, **changes)
            stack = simulate(settings)
            truths = [neuron.tree for neuron in stack.neurons]
            measure(f"{name} {seed}", stack.image, truths, settings.voxel_size_um)
    for path in sorted(arguments.folder.glob("*.tif")) if arguments.folder else []:
        gold, size = read_swc(path.with_suffix(".swc")), (arguments.z_step, 1.0, 1.0)
        measure(path.stem, path, [Tree(gold.points * size, gold.radii, gold.parents)], size)


if __name__ == "__main__":
    main()
