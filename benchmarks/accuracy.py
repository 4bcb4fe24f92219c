"""Accuracy on simulated stacks: where it is lost, what each part adds, and what confidence means.

python benchmarks/accuracy.py [losses] [ablations] [corrections] [--seeds 10 11]
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import product
from unittest.mock import patch

import numpy as np
from scipy import ndimage, sparse, stats
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

from bbseg.config import Settings
from bbseg.fibres.gaps import lit_paths
from bbseg.files.folder import Folder
from bbseg.grid import Block, Geometry, default_block
from bbseg.light.copying.stage import copy_array
from bbseg.run.pipeline import STAGES
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import NEURONS, SUPERVOXELS, Store
from bbseg.supervoxels.foreground import read_foreground
from bbseg.workers.runner import Runner

# The losses compare voxels of the working grid with the truth's.
UNBINNED = {"bin_voxels": (1, 1, 1)}
SLAB = {"shape": (40, 160, 160)}
VOLUME = {"shape": (64, 160, 160), "layout": "volume", "foreground": 0.03}
STAINED = Microscope(
    photons=500, haze=0.002, autofluorescence=0.006, puncta=100, beads=0.5, hue_drift=0.12
)
TISSUE = {"microscope": STAINED, "dimmest": 0.1, "colour_step": 0, "voxel_size_um": (1, 0.5, 0.5)}
WHOLE = TISSUE | {"shape": (64, 256, 256), "layout": "tracts", "colours": "on-off", "somata": True}
CASES = {
    "paper": SLAB,
    "microscope": SLAB | {"microscope": Microscope(shift_voxels=0.5, cross_talk=0.08)},
    "3 dyes on or off": WHOLE | {"neurons": 12, "channels": 3},
    "5 dyes on or off": WHOLE | {"neurons": 18, "channels": 5},
    "80 fibres": TISSUE
    | {"shape": (64, 160, 160), "layout": "fibres", "colours": "copies", "neurons": 80},
}
WIDER = {
    "40 neurons": VOLUME | {"neurons": 40, "microscope": Microscope()},
    "dim": VOLUME | {"microscope": Microscope(photons=20, haze=0.2)},
    "deep": VOLUME | {"neurons": 12, "microscope": Microscope(fading=0.8, photons=200)},
    "1 neuron": VOLUME | {"neurons": 1, "foreground": 0.007, "microscope": Microscope()},
    "1 channel": VOLUME
    | {"neurons": 4, "channels": 1, "foreground": 0.004, "microscope": Microscope()},
    "2 channels": VOLUME | {"neurons": 6, "channels": 2, "microscope": Microscope()},
    "18 channels": VOLUME | {"neurons": 20, "channels": 18, "microscope": Microscope()},
    "hollow": VOLUME
    | {"neurons": 4, "somata": True, "radius_um": 0.7, "microscope": Microscope(membrane_um=0.4)},
}


def no_paths(tips, *others):
    return lit_paths(tips.among(slice(0)), *others)


# What is left out: the first stage that this changes, and settings or a patch. Later stages come
# first, so that the earlier ones' output can be reused.
ABLATIONS = {
    "nothing": ("scale", {}),
    "voxel refinement": ("paint", {"painting": {"refine": False}}),
    "spectral step": ("cluster", patch("bbseg.neurons.joining.LIMITS", ())),
    "weighing junctions again": ("cluster", patch("bbseg.fibres.following.ROUNDS", 2)),
    "following bundles": ("cluster", patch("bbseg.fibres.following.lit_paths", no_paths)),
    "links over gaps": ("cluster", {"clustering": {"gap_voxels": 0}}),
    "joining by colour": ("cluster", {"clustering": {"join_by_colour": False}}),
    "fading correction": ("cluster", {"clustering": {"correct_fading": False}}),
    "somata": ("denoise", {"supervoxels": {"somata": False}}),
    "glow removal": ("denoise", {"supervoxels": {"glow": 0}}),
    "denoising": ("denoise", {"denoising": {"method": "none"}}),
    "alignment": ("calibrate", {"correction": {"align": False}}),
}


@contextmanager
def bench(case, seed):
    """The simulation, its store, and a function that runs stages from a given one and scores."""
    settings = Simulation(**case, seed=seed)
    simulated = simulate(settings)
    image, names = simulated.image, [stage.name for stage in STAGES]
    block = default_block(settings.shape, settings.channels)
    channels = tuple(map(str, range(settings.channels)))
    geometry = Geometry(settings.shape, settings.voxel_size_um, (0, 0, 0), channels, block)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        store = Store(Folder.at(folder), geometry)
        copy_array(store, image)

        def run(first, **values):
            for stage in STAGES[names.index(first) :]:
                store.work(stage.name).remove()
                stage.run(Runner(), store, Settings(**values, scale=UNBINNED))
            return score(store.root.array(NEURONS)[:], simulated.truth)

        yield simulated, store, run


def majority(groups, owners):
    """Each group's commonest owner."""
    return sparse.coo_array((np.ones(len(groups)), (groups, owners))).tocsr().argmax(axis=1)


def losses(name, seed):
    with bench((CASES | WIDER)[name], seed) as (simulated, store, run):
        truth, final = simulated.truth, run("scale")
        nearest = ndimage.distance_transform_edt(truth.labels == 0, return_indices=True)[1]
        places, keys, *_ = read_foreground(store, Block(0, (0, 0, 0), truth.shape))
        mask = np.unravel_index(places, truth.shape)
        owners = truth.labels[tuple(nearest)][mask]

        def oracle(groups):
            labels = np.zeros(truth.shape, np.uint32)
            labels[mask] = owners if groups is None else majority(groups, owners)[groups]
            return score(labels, truth).f1

        supervoxels = store.root.array(SUPERVOXELS)[:][mask]
        ceilings = map(oracle, (None, np.unique(keys, return_inverse=True)[1], supervoxels))
        table = store.supervoxels().read(0)
        matched = {match.neuron: match.label for match in final.matches}
        rows = np.flatnonzero((table["voxels"] > 0) & (table["neuron"] > 0))
        right = [matched.get(n, 0) for n in majority(supervoxels, owners)[rows + 1].tolist()]
        summary, f1 = (
            store.supervoxels().summary(),
            {match.label: match.f1 for match in final.matches},
        )
        beliefs = (
            np.array([table["confidence"][rows], table["neuron"][rows] == right]),
            np.array([summary["confidence"], [f1.get(n, 0) for n in summary["neuron"].tolist()]]),
        )
        given = run("cluster", neurons=final.neurons).f1
        return [*ceilings, given, final.f1, final.stray, final.labels, final.neurons], beliefs


def ablations(name, seed):
    found = []
    with bench(CASES[name], seed) as (_, _, run):
        for first, change in ABLATIONS.values():
            values = change if isinstance(change, dict) else {}
            with nullcontext() if values is change else change:
                found.append(run(first, **values).f1)
    return found


def corrections(fault, seed):
    """F1 without the correction, and with it."""
    with bench(SLAB | {"microscope": Microscope(**dict(fault))}, seed) as (simulated, _, run):
        mixing = {"mixing": simulated.optics.mixing.tolist()}
        return [run("scale", correction=how).f1 for how in ({"align": False}, mixing)]


def table(heads, rows):
    print("\n|", " | ".join(heads), "|\n|---|" + "--:|" * (len(heads) - 1))
    for name, values in rows:
        cells = (f"{value:.3f}" if value < 1 else f"{value:g}" for value in values)
        print("|", " | ".join([name, *cells]), "|", flush=True)


def show_confidence(beliefs):
    confidence, right = np.hstack([supervoxels for supervoxels, _ in beliefs])
    bins = np.digitize(confidence, [0.5, 0.8, 0.95])
    names = ("under 0.5", "0.5 to 0.8", "0.8 to 0.95", "over 0.95")
    rows = [(n, [(bins == k).sum(), 1 - right[bins == k].mean()]) for k, n in enumerate(names)]
    table(["confidence", "supervoxels", "share wrong"], rows)
    print(f"\nArea under the ROC curve: {roc_auc_score(right, confidence):.2f}")
    confidence, f1 = np.hstack([neurons for _, neurons in beliefs])
    print(f"Neurons' confidence and F1, rank correlation: {stats.spearmanr(confidence, f1)[0]:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["losses", "ablations", "corrections"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1010, 1011])
    options = parser.parse_args()

    def each(function, names):
        with ProcessPoolExecutor() as pool:
            found = list(pool.map(function, *zip(*product(names, options.seeds), strict=True)))
        return [found[k : k + len(options.seeds)] for k in range(0, len(found), len(options.seeds))]

    if "losses" in options.parts:
        found = each(losses, CASES | WIDER)
        heads = ["foreground", "basins", "supervoxels", "count given", "F1", "stray"]
        means = [np.mean([row for row, _ in runs], axis=0) for runs in found]
        table(["stack", *heads, "labels", "neurons"], zip(CASES | WIDER, means, strict=True))
        show_confidence([beliefs for runs in found for _, beliefs in runs])
    if "ablations" in options.parts:
        means = np.mean(each(ablations, CASES), axis=1).T
        table(["without", *CASES], zip(ABLATIONS, means, strict=True))
    if "corrections" in options.parts:
        faults = {
            "none": (),
            "2-voxel shift": (("shift_voxels", 2),),
            "25% cross-talk": (("cross_talk", 0.25),),
        }
        means = np.mean(each(corrections, faults.values()), axis=1)
        table(["fault", "uncorrected", "corrected"], zip(faults, means, strict=True))


if __name__ == "__main__":
    main()
