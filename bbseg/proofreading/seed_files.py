"""Seeds from tracings and from tables of points."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from bbseg.errors import BbsegError
from bbseg.files import disk
from bbseg.proofreading.places import look_up
from bbseg.proofreading.request import Seed, typed_seed
from bbseg.proofreading.seed_fit import SAMPLE_POINTS, Source, check_fit, is_clear_gain
from bbseg.read.text.points import Points, read_points
from bbseg.read.text.swc import SUFFIXES, Tree, noted_corner_um, read_swc, read_with_types
from bbseg.store.frame import steadied, voxels_to_um
from bbseg.store.layout import Store
from bbseg.trees.stage import tree_of
from bbseg.trees.trees import cable_length, points_along
from bbseg.workers.runner import Runner

MOST_SAMPLES = 10**6
MOST_SEEDS = 10_000
CROPS_TRIED = 50
# A tracing may be the tree of a neuron on which at least this share of it lies.
LEAST_OWN = 0.1
LEAST_NEAR_IN_EXPORT, LEAST_ON_OWN_NEURON = 0.8, 0.3


def read_seeds(paths: Sequence[Path], store: Store, in_um: bool) -> list[Seed]:
    """A seed for each SWC file, also those in folders, and for each group in a table of points."""
    files = [
        file for path in paths for file in (_tracings_in(path) if disk.is_folder(path) else [path])
    ]
    _check_count(len(files))
    read = [read_swc(f) if f.suffix.lower() in SUFFIXES else read_points(f) for f in files]
    _check_count(sum(len(set(r.groups or "1")) if isinstance(r, Points) else 1 for r in read))
    read = [_placed(file, found, store, in_um) for file, found in zip(files, read, strict=True)]
    sources = [_source(file, found, in_um) for file, found in zip(files, read, strict=True)]
    check_fit(store, sources)
    seeds = []
    for source, found in zip(sources, read, strict=True):
        if isinstance(found, Tree):
            seeds.append(_traced_seed(source.path, found, store))
        else:
            seeds += _point_seeds(source, found.groups, store)
    return seeds


def read_mended(path: Path, store: Store) -> Seed:
    """A tree that is to take the place of a neuron's."""
    tree, types = read_with_types(path)
    placed = _placed(path, tree, store, in_um=True)
    check_fit(store, [_source(path, placed, in_um=True)])
    nodes = np.column_stack([tree.radii, types, tree.parents]).tolist()
    return Seed(path.name, placed.points.round(4).tolist(), traced=True, nodes=nodes)


def _tracings_in(folder: Path) -> list[Path]:
    visible = (folder / name for name in disk.names(folder) if not name.startswith("."))
    files = [file for file in visible if file.suffix.lower() in SUFFIXES]
    if not files:
        raise BbsegError(f"{folder} holds no .swc files to use as seeds.")
    return files


def _check_count(seeds: int) -> None:
    if seeds > MOST_SEEDS:
        raise BbsegError(
            f"These are {seeds:,} seeds; the limit is {MOST_SEEDS:,}. Points on one neuron must "
            "share a group, and a tracing must be one file."
        )


def _placed(path: Path, found: Tree | Points, store: Store, in_um: bool) -> Tree | Points:
    """Many tools ignore a file's origin, and count µm from the corner of what they show."""
    if isinstance(found, Tree):
        # bbseg's own trees are steady, and one that was traced on slices that jitter is not.
        frames = [given := found.points + noted_corner_um(path), steadied(store, given, back=True)]
        if not np.array_equal(given, frames[1]):
            frames.sort(key=lambda points: -look_up(store, points).exact.sum())
        found = replace(found, points=frames[0])
    source = _source(path, found, in_um)
    if not source.in_um:
        return found
    sample = source.points[:: len(source.points) // SAMPLE_POINTS + 1]
    hit = look_up(store, sample).exact.sum()
    if not is_clear_gain(hit, len(sample), len(sample)):
        return found
    neurons, starts = _crops_around(store, sample)
    corners = [voxels_to_um(store, np.zeros(3)), store.geometry.origin_um, *starts]
    there = look_up(store, np.concatenate([sample + corner for corner in corners]))
    nearest = there.nearest.reshape(len(corners), -1)
    hits = there.exact.reshape(nearest.shape).sum(axis=1)
    # What lies outside a --roi must not be moved into it for a few chance hits.
    hits[1:] *= source.traced & (hits[1:] > len(sample) / 2)
    hits[1:] *= (nearest[1:] > 0).mean(axis=1) > LEAST_NEAR_IN_EXPORT
    # A masked crop shows only its own neuron, and the voxels that this shares.
    owners = store.supervoxels().neurons_at(nearest[2:])
    hits[2:] *= (owners == neurons[:, None]).mean(axis=1) > LEAST_ON_OWN_NEURON
    best = hits.argmax()
    is_moved = is_clear_gain(hit, hits[best], len(sample))
    return replace(found, points=found.points + corners[best]) if is_moved else found


def _crops_around(store: Store, points_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The neurons with the smallest crops in which these points may lie, and the crops' corners."""
    boxes, size_um = store.supervoxels().summary(), store.geometry.voxel_size_um
    sides, voxels = boxes["stop"] - boxes["start"], points_um / size_um
    low, high = np.percentile(voxels, [10, 90], axis=0)
    rows = np.flatnonzero(((low > -1) & (high < sides)).all(axis=1))
    rows = rows[np.argsort(sides[rows].prod(axis=1))[:CROPS_TRIED]]
    return boxes["neuron"][rows], boxes["start"][rows] * size_um + store.geometry.origin_um


def _source(path: Path, found: Tree | Points, in_um: bool) -> Source:
    if isinstance(found, Points):
        return Source(path, found.points, in_um if found.in_um is None else found.in_um, False)
    # A tracer may click only at bends and ends, so the cable between counts too.
    step = cable_length(found) / 1000 or 1.0
    return Source(path, points_along(found, step)[0], True, True)


def _traced_seed(path: Path, tree: Tree, store: Store) -> Seed:
    step_um = max(min(store.geometry.voxel_size_um), cable_length(tree) / MOST_SAMPLES)
    points = _without_bridges(points_along(tree, step_um)[0], store, step_um)
    return Seed(path.name, points.round(4).tolist(), traced=True)


def _without_bridges(points: np.ndarray, store: Store, step_um: float) -> np.ndarray:
    """Where a neuron's own tree runs over other labels, a tracing that repeats it claims nothing.

    Otherwise an exported tree would take whatever it crosses or passes.
    """
    neurons = store.supervoxels().neurons_at(look_up(store, points).nearest)
    names, counts = np.unique(neurons[neurons > 0], return_counts=True)
    for neuron in names[np.argsort(-counts)][: np.count_nonzero(counts > LEAST_OWN * len(points))]:
        if own := tree_of(Runner(), store, int(neuron)):
            own = replace(own, points=steadied(store, own.points, back=True))
            repeated = KDTree(points_along(own, step_um)[0]).query(points)[0] < 0.6 * step_um
            if repeated.mean() > 0.5:
                return np.asarray(points[~repeated | (neurons == neuron)])
    return points


def _point_seeds(source: Source, groups: list[str] | None, store: Store) -> list[Seed]:
    name = source.path.name
    if groups is None:
        return [typed_seed(f"{name} (all its points)", source.points, store, source.in_um)]
    # By length first, so that 2 precedes 10.
    names = sorted(set(groups), key=lambda group: (len(group), group))
    numbers = {group: number for number, group in enumerate(names)}
    members = np.array([numbers[group] for group in groups])
    return [
        typed_seed(f"group {group} of {name}", source.points[members == n], store, source.in_um)
        for n, group in enumerate(names)
    ]
