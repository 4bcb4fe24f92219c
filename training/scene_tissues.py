"""The kinds of tissue that the networks are trained on, one function each.

Each takes a random generator and `shrink`, which scales the field's sides. Lengths are in µm.
The numbers are the ranges that a kind is drawn from.
"""

from dataclasses import dataclass, replace
from dataclasses import field as default
from typing import Any

import numpy as np
import scene_shapes as shapes
from draws import between, direction, sometimes
from numpy.random import Generator
from scene_colours import (
    one_channel,
    own_colours,
    random_colours,
    repeating_colours,
    shades,
    shared_colours,
)

from bbseg.read.text.swc import Tree
from bbseg.simulation import cortex, tracts
from bbseg.simulation.scene import arrange
from bbseg.simulation.settings import Simulation

SMALLEST_SIDE = 12
CELL_VOLUME_UM3 = 400


@dataclass(frozen=True)
class Tissue:
    field: Simulation  # its shape, voxel size, twig radius, spines and seed
    trees: list[Tree]
    colours: np.ndarray  # (neurons, channels)
    dimmest: float = 0.5  # neurons are this to 1 times as bright
    stained: float = 0.3  # the chance of glowing tissue, puncta and beads
    masked: float = 0.04  # the chance that the background is set to zero
    paper: bool = False  # imaged by the paper's model, with no microscope
    resampled: bool = True  # whether it may be imaged more finely than `field` says
    faults: dict[str, Any] = default(default_factory=dict)  # settings of the microscope it needs
    photons: tuple[float, float] = (10, 130)  # range at the peak of a twig of middling brightness
    headroom: float = 2.5  # the least multiple of that peak at which the detector saturates
    debris: int = 0  # so many of the last trees are no neurons


def large_cells(rng: Generator, shrink: float) -> Tissue:
    """A few whole cortical or ganglion cells that overlap."""
    flat = rng.random() < 0.35
    pixel = between(rng, 0.4, 0.8) if flat else between(rng, 0.45, 1.2)
    depth = between(rng, 26, 40) if flat else between(rng, 32, 56)
    field = _field(rng, shrink, pixel, (1.3, 2.8), depth, between(rng, 210, 370), (0.55, 1.3))
    size, count = np.array(field.size_um), rng.choice([1, 2, 3, 4, 4, 5, 5, 6, 6, 7, 8])
    soma_pixels = between(rng, 8, 24) if rng.random() < 0.8 else between(rng, 24, 50)
    soma_um = np.clip(pixel * soma_pixels, 4, 28) * shrink**0.5
    spread, reach = rng.uniform(0.12, 0.36), size.max() * between(rng, 0.42, 0.95) * 0.75**flat
    # A soma is not always filled, or may have been cut away.
    bare = flat and rng.random() < 0.25
    trees: list[Tree] = []
    for centre in _apart(rng, size, spread, count, soma_um * between(rng, 1.2, 4)):
        radius, own_reach = soma_um / 2 * rng.uniform(0.8, 1.2), reach * rng.uniform(0.8, 1.2)
        if flat:
            trees.append(shapes.ganglion_cell(rng, field, centre, 0 if bare else radius, own_reach))
        else:
            flatness, tip = min(size[0] / reach * rng.uniform(0.4, 0.8), 1), field.radius_um
            heading = rng.normal(size=3) * [flatness / 2, 1, 1]
            cell = cortex.grow(rng, centre, heading, radius, own_reach, tip, flatness)
            trees.append(shapes.with_collaterals(rng, field, cell))
    spines = sometimes(rng, 0.15 * (not flat), 0.2, 1)
    faults = _soma_faults(rng, hollow=0.12) | {"thinning": rng.uniform(0, 0.8)}
    faults |= _halo_faults(rng, soma_um)
    field = field.model_copy(update={"spines": spines})
    colours = _few_colours(rng, len(trees), repeating=0.16)
    # Exposure is set for the somata, so the twigs may be at the limit of what can be seen.
    tissue = Tissue(
        field, trees, colours, between(rng, 0.3, 1), 0.2, masked=0.04 + 0.4 * (count < 3)
    )
    return replace(tissue, faults=faults, photons=(8, 900))


def among_fibres(rng: Generator, shrink: float) -> Tissue:
    """Cortex: a few whole cells, the dendrites of others, and up to hundreds of passing axons."""
    pixel = between(rng, 0.4, 1.1)
    depth, width = between(rng, 44, 72), between(rng, 170, 250)
    field = _field(rng, shrink, pixel, (1.2, 3.5), depth, width, (0.6, 1.2))
    size, soma_um = np.array(field.size_um), pixel * between(rng, 9, 26) * shrink**0.5
    reach, trees = size.max() * between(rng, 0.4, 0.9), []
    beside = rng.uniform(-1, 1, (rng.integers(4), 3))
    beside = size * (0.5 + 0.65 * beside / np.abs(beside).max(axis=1, keepdims=True))
    for centre in (*_apart(rng, size, 0.3, rng.choice([1, 1, 2, 3]), 2.5 * soma_um), *beside):
        flatness = min(size[0] / reach * rng.uniform(0.5, 1), 1)
        heading, radius = rng.normal(size=3) * [flatness / 2, 1, 1], rng.uniform(0.4, 0.6) * soma_um
        cell = cortex.grow(rng, centre, heading, radius, reach, field.radius_um, flatness)
        trees.append(shapes.with_collaterals(rng, field, cell))
    thin = field.model_copy(update={"radius_um": field.radius_um * rng.uniform(0.6, 1)})
    count, branches = round(between(rng, 12, 260) * shrink**2), between(rng, 0.05, 0.8)
    light = np.append(np.ones(len(trees)), between(rng, 0.2, 1.2) * rng.lognormal(0, 0.5, count))
    trees += [
        shapes.winding(rng, tracts.fibre(rng, thin, branches), 7 * pixel) for _ in range(count)
    ]
    colours = one_channel(len(trees)) if rng.random() < 0.6 else shared_colours(rng, len(trees))
    faults = _soma_faults(rng, hollow=0, brightest=30) | {"thinning": rng.uniform(0, 0.9)}
    faults |= {"beads": between(rng, 0.1, 0.6)} | _halo_faults(rng, soma_um)
    tissue = Tissue(field, trees, colours * light[:, None], between(rng, 0.4, 1), 0.15, 0)
    return replace(tissue, resampled=False, faults=faults, photons=(15, 900))


def cell_close_up(rng: Generator, shrink: float) -> Tissue:
    """A stout, often spiny cell, whose soma the field may cut, alone or among thin fibres."""
    pixel = between(rng, 0.2, 0.5)
    depth, width = between(rng, 40, 64), between(rng, 180, 250)
    field = _field(rng, shrink, pixel, (1.1, 4.5), depth, width, (0.9, 2))
    size, soma_um = np.array(field.size_um), pixel * between(rng, 20, 52) * shrink**0.5
    spread, reach = rng.choice([0.25, 0.55]), size.max() * between(rng, 0.6, 1.6)
    centres = _apart(rng, size, spread, 1 + (rng.random() < 0.2), 3 * soma_um)
    trees: list[Tree] = [shapes.stout_cell(rng, field, at, soma_um / 2, reach) for at in centres]
    thin = field.model_copy(update={"radius_um": min(pixel * rng.uniform(0.6, 1), 0.2)})
    count = round(sometimes(rng, 0.55, 3, 90) * shrink**2)
    light = np.append(np.ones(len(trees)), between(rng, 0.4, 1.5) * rng.lognormal(0, 0.4, count))
    trees += [shapes.winding(rng, tracts.fibre(rng, thin, 0.3), 7 * pixel) for _ in range(count)]
    colours = one_channel(len(trees)) if rng.random() < 0.75 else shared_colours(rng, len(trees))
    across, skirt = between(rng, 0.7, 1.6), soma_um * between(rng, 0.1, 0.6)
    faults = {
        "blur_voxels": (between(rng, 0.7, 2.4), across, across),
        "soma_gain": sometimes(rng, 0.5, 1, 12) or None,
        "nucleus": sometimes(rng, 0.2, 0.3, 0.8),
        "thinning": rng.uniform(0, 1.6),
        "halo": sometimes(rng, 0.75, 0.1, 0.6),
        "halo_um": (skirt * between(rng, 1, 2.5), skirt, skirt),
        "uneven": between(rng, 0.1, 0.4),
        "beads": sometimes(rng, 0.6, 0.05, 0.3),
    }
    field = field.model_copy(update={"spines": sometimes(rng, 0.6, 0.3, 2)})
    tissue = Tissue(field, trees, colours * light[:, None], between(rng, 0.5, 1), 0.15, 0.05)
    return replace(tissue, resampled=False, faults=faults, photons=(20, 900), headroom=1)


def close_up(rng: Generator, shrink: float) -> Tissue:
    """Thick branched dendrites and thin axons, finely sampled, with no soma in view."""
    pixel = between(rng, 0.09, 0.21)
    field = _field(rng, shrink, pixel, (2.5, 8.5), between(rng, 20, 34), between(rng, 240, 380))
    radius = between(rng, 0.3, 0.55)
    # One view in four is of a trunk among axons.
    trunk = rng.random() < 0.25
    update = {"radius_um": radius, "spines": sometimes(rng, 0.3 if trunk else 0.8, 0.3, 1.6)}
    field = field.model_copy(update=update)
    trees = [shapes.dendrite(rng, field, shared := shapes.crossing_path(rng, field), trunk)]
    for _ in range(rng.integers(2 * trunk, 5 + trunk)):
        thin = field.model_copy(update={"radius_um": between(rng, 0.15, 0.21)})
        # Dendrites often run in bundles, each in the others' halo.
        beside = shared + tracts.bends(rng, shared, 20, between(rng, 0.8, 2.5))
        course = beside if rng.random() < 0.35 else shapes.crossing_path(rng, field)
        if rng.random() < (0.1 if trunk else 0.8):
            trees.append(shapes.dendrite(rng, field, course, rng.random() < 0.1))
        else:
            trees.append(shapes.passing(rng, thin, 0.5, course))
    across, along_z = between(rng, 0.12, 0.3), between(rng, 0.35, 1.1)
    skirt = between(rng, 0.9, 3)
    faults = {
        "blur_voxels": (max(along_z / field.voxel_size_um[0], 0.5), *[across / pixel] * 2),
        "halo": rng.uniform(0.15, 0.5),
        "halo_um": (skirt * between(rng, 1.5, 4), skirt, skirt),
        "spine_hue": sometimes(rng, 0.5, 0.1, 0.8),
        "thinning": rng.uniform(0, 0.5),
        "uneven": between(rng, 0.1, 0.35),
        "beads": sometimes(rng, 0.5, 0.05, 0.25),
        "gaps": sometimes(rng, 0.2, 0.003, 0.015),
    }
    colours = _few_colours(rng, len(trees), repeating=0.04)
    return Tissue(field, trees, colours, between(rng, 0.3, 1), 0.3, resampled=False, faults=faults)


def fly_brain(rng: Generator, shrink: float) -> Tissue:
    """Whole neurons with tracts and tufts, in on/off dyes, at times beside a packed bundle."""
    bundled = rng.random() < 0.35
    count = int(rng.integers(5, 13)) if bundled else round(between(rng, 8, 25))
    field = _fly_field(rng, shrink, between(rng, 190, 320) * (count / 12) ** 0.2)
    field = field.model_copy(update={"neurons": count})
    paths, targets = tracts.shared_tracts(rng, field), between(rng, 50, 450) * shrink**2
    trees = [tracts.projection_neuron(rng, field, paths, round(targets)) for _ in range(count)]
    with_soma = rng.uniform(0.6, 1) if rng.random() < 0.85 else 0
    trees = [
        shapes.with_body_fibre(rng, field, t) if rng.random() < with_soma else t for t in trees
    ]
    # A part of a brain is also crossed by the fibres of neurons that lie elsewhere.
    for index in range(round(count * sometimes(rng, 0.45, 0.1, 0.5))):
        trees[index] = tracts.fibre(rng, field, 2)
    # Often one dye is expressed far more readily than the others.
    channels, favoured = rng.choice([3, 3, 3, 4, 5]), sometimes(rng, 0.4, 0.3, 0.8)
    colours = repeating_colours(rng, count, "on-off", channels, favoured)
    if bundled:
        bundle = shapes.bundle(
            rng, field, round(between(rng, 4, 40)), between(rng, 6, 80) * shrink**2
        )
        trees += bundle
        if rng.random() < 0.7:
            added = shades(rng, rng.choice(colours), len(bundle))
        else:
            added = rng.choice(colours, len(bundle))
        colours = np.vstack([colours, added])
    faults = _soma_faults(rng, hollow=0.33, brightest=6)
    return Tissue(field, trees, colours, between(rng, 0.04, 0.3), 0.85, faults=faults)


def commissures(rng: Generator, shrink: float) -> Tissue:
    """Neurons with an arbor on each side, whose axons cross in a few tight bundles."""
    field = _fly_field(rng, shrink, between(rng, 230, 310))
    size, count, radius = np.array(field.size_um), round(between(rng, 9, 22)), field.radius_um
    middles = rng.uniform([0.3, 0.15, 0.45], [0.7, 0.85, 0.55], (2 + count // 8, 3)) * size
    half = size[2] * rng.uniform(0.05, 0.2) * np.array([0, 0, 1])
    bundles = [np.linspace(m - half, m + half, 3 + round(2 * half[2])) for m in middles]
    bundles = [path + tracts.bends(rng, path, 10, 1) for path in bundles]
    spread, targets = radius * rng.uniform(0.4, 1.8), between(rng, 25, 150) * shrink**2
    with_soma, trees = rng.uniform(0.5, 1), []
    for _ in range(count):
        shared = bundles[rng.integers(len(bundles))] + rng.normal(0, spread, 3)
        shared = shared + tracts.bends(rng, shared, 8, spread / 2)
        headings = rng.normal(size=(2, 3)) * [0.3, 1, 0.3] + np.outer([-1, 1], [0, 0, 1])
        left, right = (
            tracts.walk(rng, end, size[2] * rng.uniform(0.05, 0.22), heading, 0.08, aside=False)
            for end, heading in zip(shared[[0, -1]], headings, strict=True)
        )
        path = np.concatenate([left[:0:-1], shared, right[1:]])[:: rng.choice([-1, 1])]
        tree = tracts.chain(path, radius * rng.uniform(1, 1.5))
        for site in (0, len(path) - 1):
            tuft = 3 + round(targets * rng.lognormal(-0.2, 0.6))
            tree = tracts.tufted(rng, tree, site, tuft, radius, size)
        trees.append(shapes.with_body_fibre(rng, field, tree) if rng.random() < with_soma else tree)
    colours = repeating_colours(rng, count, "on-off", rng.choice([3, 4, 5, 5]))
    faults = _soma_faults(rng, hollow=0.33, brightest=6)
    return Tissue(field, trees, colours, between(rng, 0.1, 0.4), 0.85, faults=faults)


def tangle(rng: Generator, shrink: float) -> Tissue:
    """About ten axons of one colour, whose tracts and arbors are entwined."""
    field = _fly_field(rng, shrink, between(rng, 170, 240))
    trees = shapes.bundle(rng, field, int(rng.integers(6, 15)), between(rng, 25, 300) * shrink**2)
    alone = rng.random() < 0.7
    colours = shades(rng, np.ones(1) if alone else own_colours(rng, 1)[0], len(trees))
    return Tissue(field, trees, colours, between(rng, 0.3, 0.9), 0.3, masked=0.7 * alone)


def axons(rng: Generator, shrink: float) -> Tissue:
    """Single axons that end in arbors with boutons, on a clean background."""
    pixel = between(rng, 0.25, 0.5)
    depth, width = between(rng, 28, 44), between(rng, 220, 320)
    field = _field(rng, shrink, pixel, (2, 3.5), depth, width, (0.9, 1.9))
    trees = []
    for _ in range(rng.integers(1, 7)):
        path = tracts.smooth_path(rng, field)
        if rng.random() < 0.6:
            outward = (path[0] - path[len(path) // 2]) * [0, 1, 1]
            entry = tracts.walk(rng, path[0], max(field.size_um), outward, 0.03, aside=False)
            path = np.concatenate([entry[:0:-1], path])
        trees.append(shapes.axon(rng, field, path, between(rng, 15, 150)))
    colours = one_channel(len(trees)) if rng.random() < 0.6 else own_colours(rng, len(trees))
    return Tissue(field, trees, colours, between(rng, 0.4, 1), 0.05, masked=0.15, photons=(15, 400))


def neuropil(rng: Generator, shrink: float) -> Tissue:
    """Many fibres that pass through or end."""
    membrane = rng.random() < 0.45
    count = between(rng, 25, 75 if membrane else 160)
    pixel = between(rng, 0.09, 0.15) if membrane else between(rng, 0.1, 0.35)
    width, twigs = (
        between(rng, 170, 215) * (count / 60) ** 0.2,
        (1.1, 1.9) if membrane else (1, 2.2),
    )
    field = _field(rng, shrink, pixel, (1.6, 3.2), between(rng, 44, 64), width, twigs)
    count, branches = max(round(count * shrink**2), 3), between(rng, 0.1, 1)
    trees = [
        shapes.winding(rng, tracts.fibre(rng, field, branches), 10 * pixel) for _ in range(count)
    ]
    # A fibre may leave the field and come back, or have branches that part outside it.
    returns = rng.poisson(sometimes(rng, 0.75, 0.1, 0.5), count)
    for index in np.repeat(np.arange(count), returns):
        again = shapes.winding(rng, tracts.fibre(rng, field, branches), 10 * pixel)
        trees[index] = tracts.grafted(trees[index], -1, again)
    faults = {}
    if membrane:
        thick = field.model_copy(update={"radius_um": between(rng, 0.5, 0.75)})
        dendrites = 1 + rng.binomial(count, between(rng, 0.05, 0.18))
        courses = [shapes.crossing_path(rng, field) for _ in range(dendrites)]
        trees += [
            shapes.winding(rng, shapes.passing(rng, thick, 0.4, course), 2) for course in courses
        ]
        if rng.random() < 0.3:
            centre = rng.random(3) * field.size_um
            trees.append(cortex.body(rng, centre, direction(rng), between(rng, 3, 5) * shrink))
        field = field.model_copy(update={"spines": between(rng, 0.6, 4)})
        faults = {"membrane_um": between(rng, 0.15, 0.28)}
    channels = rng.choice([3, 4, 5, 7], p=[0.35, 0.45, 0.17, 0.03])
    if (draw := rng.random()) < 0.35:
        colours = random_colours(rng, len(trees), channels)
    elif draw < 0.65:
        colours = shared_colours(rng, len(trees))
    else:
        colours = repeating_colours(rng, len(trees), "copies", channels)
    dimmest = between(rng, 0.1, 0.5)
    return Tissue(field, trees, colours, dimmest, 0.6, 0, resampled=False, faults=faults)


def retinal_window(rng: Generator, shrink: float) -> Tissue:
    """Flat arbors much wider than the field, which cuts each into many pieces."""
    pixel, count = between(rng, 0.33, 0.5), round(between(rng, 5, 14))
    depth, width = between(rng, 36, 56), between(rng, 160, 230)
    field = _field(rng, shrink, pixel, (1, 1.6), depth, width, (0.9, 1.4))
    size, trees = np.array(field.size_um), []
    for _ in range(count):
        centre = size * (0.5 + rng.uniform(-1, 1, 3) * [0.12, 0.65, 0.65])
        trees.append(
            shapes.ganglion_cell(rng, field, centre, 0, size.max() * between(rng, 0.7, 1.3))
        )
    colours = random_colours(rng, count, rng.choice([3, 4, 4, 5]))
    paper = rng.random() < 0.5
    return Tissue(field, trees, colours, between(rng, 0.25, 0.7), 0.15, 0, paper, resampled=False)


def cell_bodies(rng: Generator, shrink: float) -> Tissue:
    """Somata without neurites, packed or scattered."""
    pixel = between(rng, 0.5, 1.8)
    field = _field(rng, shrink, pixel, (1, 1.5), 32 / pixel**0.5, 85 / pixel**0.8)
    filled = between(rng, 0.5, 1.1) if rng.random() < 0.5 else between(rng, 0.03, 0.4)
    count = max(round(filled * np.prod(field.size_um) / CELL_VOLUME_UM3), 2)
    field = field.model_copy(update={"layout": "cells", "neurons": count, "radius_um": 3.0})
    colours = random_colours(rng, count, rng.choice([3, 3, 4]))
    faults = {"soma_gain": 1.0, "nucleus": sometimes(rng, 0.3, 0.3, 0.8)}
    # Each layer of the lattice is slid sideways, so that cells do not stand in columns.
    size, slant = np.array(field.size_um), rng.uniform(0.3, 0.7, 3) * [0, 1, 1]
    trees = arrange(field)
    moves = ((t.points[0] + t.points[0, 0] * slant) % size - t.points[0] for t in trees)
    trees = [replace(t, points=t.points + move) for t, move in zip(trees, moves, strict=True)]
    return Tissue(field, trees, colours, 0.3, masked=0, resampled=False, faults=faults)


def no_neuron(rng: Generator, shrink: float) -> Tissue:
    """Stained tissue with debris."""
    field = _fly_field(rng, shrink, between(rng, 140, 220))
    faults = {"lipofuscin": int(sometimes(rng, 0.6, 3, 40)), "vessels": int(rng.integers(3))}
    return Tissue(field, [], np.empty((0, rng.integers(1, 5))), 0.2, 1, 0, faults=faults)


def glowing_crop(rng: Generator, shrink: float) -> Tissue:
    """Up to a few neurons, in a field so small that it may show only slivers of glowing tissue."""
    pixel, depth = between(rng, 0.25, 0.6), between(rng, 20, 44)
    field = _field(rng, shrink, pixel, (1, 2.4), depth, between(rng, 64, 120), (0.8, 1.4))
    field = field.model_copy(update={"neurons": int(rng.integers(1, 4)), "foreground": 0.015})
    trees = arrange(field) * (rng.random() < 0.65)
    faults = {
        "autofluorescence": between(rng, 0.04, 0.2),
        "padding_voxels": int(sometimes(rng, 0.5, 3, 15) * shrink),
        "vessels": int(rng.random() < 0.3),
    }
    colours = _few_colours(rng, field.neurons, 0)[: len(trees)]
    return Tissue(
        field, trees, colours, 0.6, 0, 0, resampled=False, faults=faults, photons=(40, 200)
    )


def stump(rng: Generator, shrink: float) -> Tissue:
    """A soma with one thick dendrite, often hollow, which is all that tells it from a vessel."""
    pixel = between(rng, 0.25, 0.6)
    field = _field(rng, shrink, pixel, (1, 2), between(rng, 30, 48), between(rng, 80, 140))
    field = field.model_copy(update={"radius_um": between(rng, 0.5, 2)})
    size, heading = np.array(field.size_um), direction(rng) * [0.3, 1, 1]
    centre = size * (0.5 - rng.uniform(0, 0.3) * heading)
    path = tracts.walk(rng, centre, size.max() * rng.uniform(0.5, 1), heading, 0.03, aside=False)
    soma = cortex.body(rng, centre, direction(rng), rng.uniform(4, 7) * shrink)
    cell = tracts.grafted(soma, 0, tracts.chain(path, field.radius_um * rng.uniform(1, 1.5)))
    faults = {"membrane_um": sometimes(rng, 0.6, 0.3, 0.8) or None}
    colours = random_colours(rng, 1, rng.integers(1, 5))
    return Tissue(field, [cell], colours, 0.8, 0.1, 0, resampled=False, faults=faults)


def bare_cells(rng: Generator, shrink: float) -> Tissue:
    """One or two large, lumpy somata with a thin neurite or two each, as in a worm."""
    pixel = between(rng, 0.12, 0.4)
    field = _field(rng, shrink, pixel, (1, 5), between(rng, 28, 44), between(rng, 110, 170), (1, 2))
    size, radius = np.array(field.size_um), pixel * between(rng, 8, 24) * shrink
    trees: list[Tree] = []
    for centre in _apart(rng, size, 0.3, rng.integers(1, 3), 4 * radius):
        cell = cortex.body(rng, centre, direction(rng), radius)
        for _ in range(rng.integers(4)):
            lump = centre + direction(rng)[None] * radius * rng.uniform(0.4, 1.1)
            cell = tracts.grafted(cell, 0, tracts.chain(lump, radius * rng.uniform(0.4, 0.8)))
        for _ in range(rng.integers(1, 3)):
            path = tracts.walk(rng, centre, size[1] * rng.uniform(0.4, 1.2), size, 0.08)
            cell = tracts.grafted(cell, 0, tracts.chain(path, field.radius_um))
        trees.append(cell)
    colours, faults = _few_colours(rng, len(trees), 0.3), _soma_faults(rng, 0.1, brightest=6)
    return Tissue(field, trees, colours, 0.5, 0.05, 0, resampled=False, faults=faults)


def beside_vessels(rng: Generator, shrink: float) -> Tissue:
    """Whole cells, and blood vessels that are as long as they."""
    tissue = large_cells(rng, 0.75 * shrink)
    faults = {"vessels": int(rng.integers(1, 3)), "lipofuscin": int(sometimes(rng, 0.6, 4, 30))}
    return replace(tissue, faults=tissue.faults | faults, masked=0, resampled=False)


def with_rind(rng: Generator, tissue: Tissue) -> Tissue:
    """At the tissue's surface, which outshines the neurites in all channels."""
    glow = between(rng, 0.5, 4) * rng.uniform(0.5, 1, tissue.colours.shape[1])
    trees, colours = [*tissue.trees, shapes.rind(rng, tissue.field)], [*tissue.colours, glow]
    return replace(tissue, trees=trees, colours=np.array(colours), debris=1)


def _field(
    rng: Generator,
    shrink: float,
    pixel_um: float,
    slice_pixels: tuple[float, float],
    depth: float,
    width: float,
    twig_pixels: tuple[float, float] = (1, 1),
) -> Simulation:
    """An oblong field of about depth × width² voxels. The pairs are ranges to draw from."""
    oblong = between(rng, 0.8, 1.25)
    sides = shrink * np.array([depth, width * oblong, width / oblong])
    return Simulation(
        shape=tuple(np.maximum(sides, SMALLEST_SIDE).astype(int).tolist()),
        voxel_size_um=(pixel_um * between(rng, *slice_pixels), pixel_um, pixel_um),
        radius_um=pixel_um * between(rng, *twig_pixels),
        seed=int(rng.integers(2**31)),
    )


def _fly_field(rng: Generator, shrink: float, width: float) -> Simulation:
    pixel = between(rng, 0.33, 0.65)
    return _field(rng, shrink, pixel, (1, 2.4), between(rng, 44, 62), width, (0.6, 1.3))


def _few_colours(rng: Generator, count: int, repeating: float) -> np.ndarray:
    """Mostly a colour for each neuron, sometimes one channel, or by that chance repeats."""
    draw = rng.random()
    if draw < (0.45 if count == 1 else 0.25):
        return one_channel(count)
    if draw < 0.25 + repeating:
        return repeating_colours(rng, count, "on-off", rng.choice([2, 3, 3]))
    return own_colours(rng, count)


def _soma_faults(rng: Generator, hollow: float, brightest: float = 100) -> dict[str, Any]:
    """Somata that are hollow by the chance `hollow`, or else solid or with a dim nucleus."""
    if rng.random() < hollow:
        return {"membrane_um": between(rng, 0.8, 1.5), "soma_gain": between(rng, 1, 3)}
    gain = brightest ** (rng.random() ** 1.5)
    return {"soma_gain": gain, "nucleus": sometimes(rng, 0.3, 0.4, 0.9)}


def _halo_faults(rng: Generator, soma_um: float) -> dict[str, Any]:
    """At times a halo so bright and one-sided that it stays as a bowl of light on each soma."""
    if rng.random() < 0.6:
        return {"halo": sometimes(rng, 0.5, 0.1, 0.5)}
    across = soma_um * between(rng, 0.25, 0.5)
    skirts = {
        "halo": rng.uniform(0.35, 0.65),
        "halo_um": (across * between(rng, 0.8, 2), across, across),
    }
    lean = rng.choice([-1, 1]) * rng.uniform(1, 2)
    return skirts | {"aberration": lean, "soma_gain": between(rng, 1, 5)}


def _apart(rng: Generator, size: np.ndarray, spread: float, count: int, gap: float) -> np.ndarray:
    """Places within `spread` of the field's size from its middle, `gap` apart where they can be."""
    places = np.empty((0, 3))
    for _ in range(count):
        tries = size * (0.5 + rng.uniform(-1, 1, (20, 3)) * [0.25, spread, spread])
        room = np.linalg.norm(tries[:, None] - places, axis=2).min(axis=1, initial=gap)
        places = np.vstack([places, tries[room.argmax()]])
    return places
