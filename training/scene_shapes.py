"""The shapes of the neurons in the training scenes, and of what only looks like one. In µm."""

from dataclasses import replace

import numpy as np
from draws import between, direction
from numpy.random import Generator

from bbseg.read.text.swc import Tree
from bbseg.simulation import arbors, cortex, tracts
from bbseg.simulation.arbors import Cell
from bbseg.simulation.settings import Simulation


def ganglion_cell(
    rng: Generator, field: Simulation, centre: np.ndarray, soma_radius: float, reach: float
) -> Tree:
    """A flat, richly branched arbor around `centre`, with a soma unless its radius is 0."""
    spacing = field.voxel_size_um[2] * between(rng, 7, 22)
    count = 8 + round(np.pi * (reach / spacing) ** 2)
    angle, away = rng.uniform(0, 2 * np.pi, count), reach * rng.random(count) ** 0.5
    points = np.stack([np.zeros(count), away * np.sin(angle), away * np.cos(angle)], axis=1)
    points[:, 1:] += rng.normal(0, 0.2 * reach, 2)
    ripple = arbors.smooth_field(rng, points, 12) + 0.3 * rng.normal(size=count)
    points[:, 0] = between(rng, 1, 3) * ripple + rng.normal(0, soma_radius)
    points[0] = 0
    tree = arbors.with_radii(arbors.connected(rng, points), field.radius_um)
    radii = field.radius_um + (tree.radii - field.radius_um) * rng.uniform(0, 1)
    tree = Tree(tree.points + centre, radii, tree.parents)
    if not soma_radius:
        return tree
    return tracts.grafted(cortex.body(rng, centre, direction(rng), soma_radius), 0, tree)


def crossing_path(rng: Generator, field: Simulation) -> np.ndarray:
    """A gently curving path that crosses the whole field."""
    size = np.array(field.size_um)
    middle, heading = size * rng.uniform(0.25, 0.75, 3), rng.normal(size=3) * [0.4, 1, 1]
    wiggle = between(rng, 0.03, 0.12)
    back, on = (tracts.walk(rng, middle, size.max(), s * heading, wiggle, False) for s in (-1, 1))
    return _flattened(field, np.concatenate([back[:0:-1], on]), middle)


def _flattened(field: Simulation, path: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """A shallow field is chosen for the neurites that stay in it."""
    return middle + (path - middle) * [min(field.size_um[0] / max(field.size_um), 1), 1, 1]


def passing(rng: Generator, field: Simulation, branches: float, course: np.ndarray) -> Tree:
    """A neurite along a `course`, with about so many branches."""
    radius = field.radius_um * rng.uniform(0.8, 1.25)
    tree = tracts.chain(course, radius)
    for _ in range(rng.poisson(branches)):
        site, heading = round(len(course) * rng.uniform(0.3, 0.7)), direction(rng)
        # Two branches may leave one place in opposite ways, which looks much like a crossing.
        for way in (1, -1)[: 1 + (rng.random() < 0.25)]:
            length, wiggle = max(field.size_um) * between(rng, 0.25, 1.3), between(rng, 0.03, 0.12)
            start = course[site := site + rng.integers(-1, 2)]
            onward = way * heading + 0.3 * direction(rng)
            side = tracts.walk(rng, start, length, onward, wiggle, aside=False)
            side = tracts.chain(_flattened(field, side, start), radius * rng.uniform(0.55, 0.9))
            tree = tracts.grafted(tree, site, side)
    return winding(rng, necked(rng, tree), 2.5)


def winding(rng: Generator, tree: Tree, scale: float) -> Tree:
    """The tree with bends `scale` long, and a thickness that swells and shrinks along them."""
    tree = arbors.subdivided(tree, scale / 2)
    bends = tracts.bends(rng, tree.points, scale, scale * between(rng, 0.05, 0.2))
    swelling = np.exp(rng.uniform(0, 0.2) * arbors.smooth_field(rng, tree.points, scale / 2))
    return Tree(tree.points + bends, tree.radii * swelling, tree.parents)


def dendrite(rng: Generator, field: Simulation, course: np.ndarray, trunk: bool) -> Tree:
    """An ordinary dendrite, or a trunk several times as thick, which has fewer branches."""
    thickening = between(rng, 2, 4.5) if trunk else between(rng, 1, 1.5)
    thick = field.model_copy(update={"radius_um": field.radius_um * thickening})
    return passing(rng, thick, 0.7 if trunk else 2, course)


def axon(rng: Generator, field: Simulation, path: np.ndarray, targets: float) -> Tree:
    """A trunk along `path`, with side twigs that end in boutons, and a terminal arbor."""
    size, radius = np.array(field.size_um), field.radius_um
    tree = tracts.chain(path, radius * rng.uniform(1, 1.6))
    for site in len(path) - 1 - rng.integers(min(len(path), 80), size=rng.integers(8)):
        twig = tracts.chain(tracts.walk(rng, path[site], between(rng, 3, 16), size), 0.7 * radius)
        twig.radii[-2:] *= rng.uniform(1.3, 3)
        tree = tracts.grafted(tree, site, twig)
    for site in (len(path) - 1, len(path) - 1 - int(rng.integers(min(len(path), 30)))):
        tree = tracts.tufted(rng, tree, site, 3 + round(targets / 2), 0.8 * radius, 1.3 * size)
    return tree


def bundle(rng: Generator, field: Simulation, count: int, targets: float) -> list[Tree]:
    """Axons that run side by side and end in the same region."""
    path = tracts.smooth_path(rng, field)
    spread = field.radius_um * count**0.5 * rng.uniform(0.4, 1.1)
    paths = (
        path + rng.normal(0, spread, 3) + tracts.bends(rng, path, 10, spread / 2)
        for _ in range(count)
    )
    return [axon(rng, field, own, targets) for own in paths]


def with_collaterals(rng: Generator, field: Simulation, cell: Cell) -> Cell:
    """With thin side branches at any angle, and with kinks."""
    size = np.array(field.size_um)
    for site in rng.integers(len(cell.points), size=rng.integers(14)):
        length, wiggle = size.max() * between(rng, 0.03, 0.4), between(rng, 0.05, 0.2)
        path = tracts.walk(rng, cell.points[site], length, size**0.5, wiggle)
        cell = tracts.grafted(cell, site, tracts.chain(path, field.radius_um * rng.uniform(0.6, 1)))
    scale = field.voxel_size_um[2] * between(rng, 4, 9)
    bends = tracts.bends(rng, cell.points, scale, scale * between(rng, 0.03, 0.2))
    return replace(cell, points=cell.points + bends)


def with_body_fibre(rng: Generator, field: Simulation, tree: Tree) -> Cell:
    """A fly's soma lies far out, on a thin unbranched fibre from the trunk."""
    size, site = np.array(field.size_um), int(rng.integers(6))
    outward = (tree.points[site] / size - 0.5 + rng.normal(0, 0.2, 3)) * size
    length = size.max() * between(rng, 0.1, 0.35)
    path = tracts.walk(rng, tree.points[site], length, outward, 0.08, aside=False)
    fibre = tracts.chain(path, field.radius_um * rng.uniform(0.6, 1.1))
    tree = tracts.grafted(tree, site, fibre)
    soma = cortex.body(rng, path[-1], direction(rng), rng.uniform(*tracts.SOMA_RADIUS_UM))
    whole = tracts.grafted(tree, len(tree.points) - 1, soma)
    return Cell(whole.points, whole.radii, whole.parents, (len(tree.points),))


def stout_cell(
    rng: Generator, field: Simulation, centre: np.ndarray, soma_radius: float, reach: float
) -> Cell:
    """A cell whose trunks are several times as thick as its twigs, and flow out of a lumpy soma."""
    flatness, tip = min(field.size_um[0] / reach * rng.uniform(0.5, 1.2), 1), field.radius_um
    heading = rng.normal(size=3) * [flatness / 2, 1, 1]
    cell = cortex.grow(rng, centre, heading, soma_radius, reach, tip, flatness)
    stout = tip * (cell.radii / tip) ** rng.uniform(1, 2.2)
    stout = np.minimum(stout, np.maximum(cell.radii, soma_radius * rng.uniform(0.2, 0.45)))
    beyond = (np.linalg.norm(cell.points - centre, axis=1) / soma_radius - 1).clip(0)
    lumps = np.exp(rng.uniform(0, 0.5) * arbors.smooth_field(rng, cell.points, soma_radius))
    flare = soma_radius * rng.uniform(0.2, 0.6) * np.exp(-beyond / rng.uniform(0.4, 1.5))
    radii = np.maximum(stout, np.minimum(flare * lumps, soma_radius))
    return necked(rng, with_collaterals(rng, field, replace(cell, radii=radii)))


def necked(rng: Generator, tree: tracts.AnyTree) -> tracts.AnyTree:
    """A branch is often thinnest, and so dimmest, just where it leaves its parent."""
    parents, rows = tree.parents, np.arange(len(tree.parents))
    starts = np.flatnonzero((parents > 0) & (parents != rows - 1) & (rng.random(len(rows)) < 0.4))
    radii = tree.radii.copy()
    for start in starts:
        away = np.linalg.norm(tree.points[start : start + 8] - tree.points[start], axis=1)
        neck = away < tree.radii[parents[start]] + between(rng, 0.7, 2.5)
        radii[start : start + 8][neck] *= rng.uniform(0.3, 0.8)
    return replace(tree, radii=radii)


def rind(rng: Generator, field: Simulation) -> Tree:
    """The tissue's glowing surface: a mottled slab of lumps across a side of the field."""
    size, pixel = np.array(field.size_um), field.voxel_size_um[2]
    points = rng.random((round(np.prod(size / pixel) / between(rng, 150, 900)), 3)) * size
    outward = rng.normal(size=3) * [0.4, 1, 1]
    height = (points - size / 2) @ outward / np.linalg.norm(outward)
    height += 4 * pixel * arbors.smooth_field(rng, points, 30 * pixel)
    height -= np.quantile(height, rng.uniform(0.75, 0.95))
    points = points[np.argsort(np.abs(height))[: 1 + round(len(points) * between(rng, 0.03, 0.12))]]
    radii = pixel * between(rng, 2.5, 5) * rng.lognormal(0, 0.35, len(points))
    return Tree(points, radii, np.full(len(points), -1))
