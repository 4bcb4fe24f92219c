"""Seeds from tracings and from tables of points."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bbseg.editing.places import look_up
from bbseg.editing.request import Seed, typed_seed
from bbseg.editing.seed_fit import CLEARLY_BETTER, SAMPLE_POINTS, Source, check_fit
from bbseg.errors import BbsegError
from bbseg.io import disk
from bbseg.io.frame import voxels_to_um
from bbseg.io.points import Points, read_points
from bbseg.io.store import Store
from bbseg.io.swc import SUFFIXES, Tree, read_swc
from bbseg.skeletons.trees import cable_length, points_along

MOST_SAMPLES = 10**6
MOST_SEEDS = 10_000


def read_seeds(paths: Sequence[Path], store: Store, in_um: bool) -> list[Seed]:
    """A seed for each SWC file, also those in folders, and for each group in a table of points."""
    files = [
        file for path in paths for file in (_tracings_in(path) if disk.is_folder(path) else [path])
    ]
    _check_count(len(files))
    read = [read_swc(f) if f.suffix.lower() in SUFFIXES else read_points(f) for f in files]
    _check_count(sum(len(set(r.groups or "1")) if isinstance(r, Points) else 1 for r in read))
    read = [_placed(found, store, in_um) for found in read]
    sources = [_source(file, found, in_um) for file, found in zip(files, read, strict=True)]
    check_fit(store, sources)
    seeds = []
    for source, found in zip(sources, read, strict=True):
        if isinstance(found, Tree):
            seeds.append(_traced_seed(source.path, found, store))
        else:
            seeds += _point_seeds(source, found.groups, store)
    return seeds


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


def _placed(found: Tree | Points, store: Store, in_um: bool) -> Tree | Points:
    """Many tools ignore a file's origin, and count µm from the corner of the stack."""
    corner = voxels_to_um(store, np.zeros(3))
    if np.allclose(corner, 0) or not _source(Path(), found, in_um).in_um:
        return found
    sample = found.points[:: len(found.points) // SAMPLE_POINTS + 1]
    given, moved = (look_up(store, sample + step).exact.sum() for step in (0, corner))
    return replace(found, points=found.points + corner) if moved > CLEARLY_BETTER * given else found


def _source(path: Path, found: Tree | Points, in_um: bool) -> Source:
    if isinstance(found, Points):
        return Source(path, found.points, in_um if found.in_um is None else found.in_um, False)
    # A tracer may click only at bends and ends, so the cable between counts too.
    step = cable_length(found) / 1000 or 1.0
    return Source(path, points_along(found, step)[0], True, True)


def _traced_seed(path: Path, tree: Tree, store: Store) -> Seed:
    step_um = max(min(store.geometry.voxel_size_um), cable_length(tree) / MOST_SAMPLES)
    return Seed(path.name, points_along(tree, step_um)[0].round(4).tolist(), traced=True)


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
