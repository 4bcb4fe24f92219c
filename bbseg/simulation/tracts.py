"""Neurons that travel: tracts between tufts as in a fly's brain, passing fibres, and bare cells.

These are made in place, in µm.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.interpolate import CubicSpline

from bbseg.read.text.swc import Tree
from bbseg.simulation import arbors
from bbseg.simulation.arbors import Cell
from bbseg.simulation.settings import Simulation

STEP_UM = 1.0
SOMA_RADIUS_UM = (2.0, 4.5)
CELL_RADIUS_UM = (3.0, 5.0)
# Of the neurons that project, this share take a tract that others may take too.
BUNDLED = 0.35

AnyTree = TypeVar("AnyTree", bound=Tree)


def shared_tracts(rng: np.random.Generator, settings: Simulation) -> list[np.ndarray]:
    return [smooth_path(rng, settings) for _ in range(1 + settings.neurons // 8)]


def projection_neuron(
    rng: np.random.Generator, settings: Simulation, tracts: list[np.ndarray], targets: int
) -> Tree:
    """A trunk with side branches, and tufts that together reach about `targets` points."""
    size, radius = np.array(settings.size_um), settings.radius_um * rng.uniform(0.8, 1.25)
    path = smooth_path(rng, settings)
    if rng.random() < BUNDLED:
        tract = tracts[rng.integers(len(tracts))]
        first, last = np.sort(rng.uniform(0, 0.8, 2)) + np.array([0, 0.2])
        along = np.linspace(0, 1, len(tract))[:, None]
        apart = (first - along).clip(0) * rng.normal(size=3) + (along - last).clip(0) * rng.normal(
            size=3
        )
        path = (
            tract
            + 0.3 * size * apart
            + rng.normal(0, 2.5 * radius, 3)
            + bends(rng, tract, 8, radius)
        )
    tree = chain(path, radius * rng.uniform(1, 1.8))
    sites = [len(path) - 1, *([] if settings.somata else [0])]
    for site in rng.integers(len(path), size=rng.integers(4)):
        branch = walk(rng, path[site], rng.uniform(0.04, 0.25) * size.max(), size)
        tree = grafted(tree, site, chain(branch, radius * rng.uniform(1, 1.5)))
        sites.append(len(tree.points) - 1)
    for site, share in zip(sites, rng.dirichlet(np.ones(len(sites))), strict=True):
        count = 2 + round(targets * share * rng.lognormal(-0.4, 0.9))
        tree = tufted(rng, tree, site, count, radius, size)
    if settings.somata:
        tree.radii[0] = max(tree.radii[0], rng.uniform(*SOMA_RADIUS_UM))
        return Cell(tree.points, tree.radii, tree.parents, (0,))
    return tree


def tufted(
    rng: np.random.Generator, tree: Tree, site: int, count: int, radius: float, size: np.ndarray
) -> Tree:
    """`tree` with a dense or sparse tuft at node `site`, which reaches `count` points."""
    spacing = radius * np.exp(rng.uniform(np.log(2.5), np.log(12)))
    spread = np.minimum(spacing * count ** (1 / 3) * rng.uniform(0.3, 1, 3), size / 9)
    points = rng.normal(0, spread, (count, 3)).clip(-2 * spread, 2 * spread) + rng.normal(
        0, spread / 2
    )
    points[0] = 0
    tuft = arbors.with_radii(arbors.connected(rng, points), radius)
    radii = np.minimum(tuft.radii, 1.5 * radius)
    boutons = rng.random(len(radii)) < rng.choice([0, 0.03, 0.1])
    radii[boutons] *= rng.uniform(1.3, 2.5, boutons.sum())
    return grafted(tree, site, Tree(tuft.points + tree.points[site], radii, tuft.parents))


def fibre(rng: np.random.Generator, settings: Simulation, branches: float) -> Tree:
    """A neurite that passes through the stack, or ends in it, with about so many branches."""
    size, radius = np.array(settings.size_um), settings.radius_um * rng.uniform(0.7, 1.4)
    middle, heading = rng.random(3) * size, rng.normal(size=3) * size
    wiggle, lengths = rng.uniform(0.05, 0.25), rng.uniform(0.1, 2, 2) * size.max()
    back, on = (
        walk(rng, middle, n, s * heading, wiggle, False)
        for n, s in zip(lengths, (-1, 1), strict=True)
    )
    tree = chain(np.concatenate([back[:0:-1], on]), radius)
    for _ in range(rng.poisson(branches * rng.exponential())):
        site, length = int(rng.integers(len(tree.points))), rng.exponential(0.3 * size.max())
        path = walk(rng, tree.points[site], length, size, wiggle)
        tree = grafted(tree, site, chain(path, radius * rng.uniform(0.75, 1)))
    if settings.somata and rng.random() < 0.1:
        tree.radii[len(back)] = rng.uniform(*arbors.SOMA_RADIUS_UM)
        return Cell(tree.points, tree.radii, tree.parents, (len(back),))
    return tree


def cells(rng: np.random.Generator, settings: Simulation) -> list[Tree]:
    """Oval cell bodies without neurites, each in a place of its own on a shaken lattice."""
    size = np.array(settings.size_um)
    counts = np.ceil(size / (size.prod() / settings.neurons) ** (1 / 3)).astype(int)
    chosen = rng.choice(counts.prod(), settings.neurons, replace=False)
    places = np.transpose(np.unravel_index(chosen, counts)) + rng.uniform(
        0.25, 0.75, (len(chosen), 3)
    )
    ovals = [
        chain(centre + np.outer([-1, 1], rng.normal(0, 1, 3)), rng.uniform(*CELL_RADIUS_UM))
        for centre in places * size / counts
    ]
    return [Cell(oval.points, oval.radii, oval.parents, (0, 1)) for oval in ovals]


def smooth_path(rng: np.random.Generator, settings: Simulation) -> np.ndarray:
    """A smooth path between two places well inside the stack."""
    size = np.array(settings.size_um)
    knots = np.linspace(rng.uniform(0.17, 0.83, 3), rng.uniform(0.17, 0.83, 3), 4)
    knots[1:3] = (knots[1:3] + rng.normal(0, 0.1, (2, 3))).clip(0.13, 0.87)
    steps = 4 + round(np.linalg.norm(np.diff(knots * size, axis=0), axis=1).sum() / STEP_UM)
    path = CubicSpline(np.linspace(0, 1, 4), knots * size)(np.linspace(0, 1, steps))
    return np.asarray(path + bends(rng, path, 5, rng.uniform(0.2, 1.2)))


def bends(rng: np.random.Generator, path: np.ndarray, scale: float, size: float) -> np.ndarray:
    """Smooth offsets of σ `size` for the points of `path`, in waves `scale` wide."""
    return size * np.stack([arbors.smooth_field(rng, path, scale) for _ in range(3)], axis=1)


def walk(
    rng: np.random.Generator,
    start: np.ndarray,
    length: float,
    heading: np.ndarray,
    wiggle: float = 0.2,
    aside: bool = True,
) -> np.ndarray:
    """A path whose direction drifts. With `aside`, `heading` only scales a random direction."""
    heading = heading * rng.normal(size=3) if aside else heading
    turns = rng.normal(0, wiggle, (2 + round(length / STEP_UM), 3))
    steps = heading / np.linalg.norm(heading) + 0.6 * turns.cumsum(axis=0) + turns
    steps *= STEP_UM / np.linalg.norm(steps, axis=1, keepdims=True)
    steps[0] = 0
    return np.asarray(start + steps.cumsum(axis=0))


def chain(path: np.ndarray, radius: float) -> Tree:
    return Tree(path, np.full(len(path), radius), np.arange(len(path)) - 1)


def grafted(tree: AnyTree, site: int, branch: Tree) -> AnyTree:
    """`tree` with the root of `branch` hung on its node `site`."""
    parents = np.where(branch.parents < 0, site, branch.parents + len(tree.parents))
    return replace(
        tree,
        points=np.concatenate([tree.points, branch.points]),
        radii=np.concatenate([tree.radii, branch.radii]),
        parents=np.concatenate([tree.parents, parents]),
    )
