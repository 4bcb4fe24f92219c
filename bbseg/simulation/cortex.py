"""Large whole cells, as in cortex or retina: a soma, long sparse dendrites and an axon, in µm."""

import numpy as np

from bbseg.read.text.swc import Tree
from bbseg.simulation import arbors, tracts
from bbseg.simulation.arbors import Cell
from bbseg.simulation.settings import Simulation

STEMS, FEW_STEMS, WITH_FEW_STEMS = (5, 10), (1, 4), 0.15
WITH_TRUNK, TRUNK_REACHES, TRUNK_THICKENING = 0.5, 1.6, 1.4
FORKS = (1.0, 2.6)  # on the way from the soma to a tip
FORK_SPREAD = 0.45  # σ of each component of a daughter's turn from its parent's unit heading
FLARE, FLARE_RADII = 0.22, 0.55  # a stem's extra radius at the soma, and its decay, in soma radii
AXON_THINNING = 0.65
TURNING = (0.35, 1.0)  # `wiggle` times the root of the reach, so that cells of all sizes bend alike
MEANDER_SCALE_UM, MEANDER_UM = 3.5, (0.3, 1.1)


def placed(rng: np.random.Generator, settings: Simulation) -> Cell:
    """A cell whose soma lies in the stack with `settings.somata`, and otherwise beside it."""
    size = np.array(settings.size_um)
    radius = settings.soma_um / 2 * rng.uniform(0.8, 1.2)
    reach = min(rng.uniform(0.4, 0.7) * size.max(), arbors.LARGEST_REACH_UM) + 2 * radius
    centre, heading = size * rng.uniform(0.25, 0.75, 3), rng.normal(size=3)
    if not settings.somata:
        side, target = rng.integers(1, 3), centre.copy()
        centre[side] = rng.choice([-3 * radius, size[side] + 3 * radius])
        heading, reach = target - centre, 2 * reach
    flatness = min(size[0] / size.max(), 1)
    return grow(rng, centre, heading, radius, reach, settings.radius_um, flatness)


def grow(
    rng: np.random.Generator,
    centre: np.ndarray,
    heading: np.ndarray,
    soma_radius: float,
    reach: float,
    tip_radius: float,
    flatness: float,
) -> Cell:
    """A cell whose long axis and first stem follow `heading`.

    Its dendrites are about `reach` long, and are squeezed along z by the factor `flatness`.
    """
    squeeze = np.array([flatness, 1, 1])
    fewest, most = FEW_STEMS if rng.random() < WITH_FEW_STEMS else STEMS
    headings = rng.normal(size=(rng.integers(fewest, most + 1), 3))
    # Stems avoid one another, and so leave on all sides.
    headings -= headings.mean(axis=0) * (1 - 1 / len(headings))
    headings[0] = heading / squeeze
    trunk, forks = rng.random() < WITH_TRUNK, rng.uniform(*FORKS)
    wiggle = rng.uniform(*TURNING) / reach**0.5
    cell = body(rng, centre, _unit(heading), soma_radius)
    for index, way in enumerate(headings):
        apical = trunk and index == 0
        length = reach * (TRUNK_REACHES if apical else rng.uniform(0.6, 1.1))
        stem = _dendrite(rng, _unit(way), length, forks + apical, wiggle)
        stem = Tree(stem.points * squeeze, stem.radii, stem.parents)
        carried = arbors.subtree_sums(stem.parents, arbors.edge_lengths(stem))
        radii = tip_radius * (0.85 + 0.4 * (carried / reach) ** 0.5 * TRUNK_THICKENING**apical)
        beyond = (np.linalg.norm(stem.points, axis=1) / soma_radius - 1).clip(0)
        radii += FLARE * soma_radius * np.exp(-beyond / FLARE_RADII) * TRUNK_THICKENING**apical
        cell = tracts.grafted(cell, 0, _bent(rng, Tree(stem.points, radii, stem.parents), centre))
    axon = _dendrite(rng, -_unit(headings[0]), 2 * reach, 1, 2 * wiggle)
    axon = Tree(axon.points * squeeze, axon.radii + AXON_THINNING * tip_radius, axon.parents)
    return tracts.grafted(cell, 0, _bent(rng, axon, centre))


def body(rng: np.random.Generator, centre: np.ndarray, axis: np.ndarray, radius: float) -> Cell:
    """A soma alone: a ball, with a smaller one towards each end of the unit vector `axis`.

    Ends that are alike make it oval, and unlike ones make it a pear.
    """
    ends = rng.uniform(0.55, 0.9, 2)
    offsets = (rng.uniform(1, 1.4, 2) - ends) * [1, -1]
    points = centre + np.outer([0, *offsets], axis) * radius
    return Cell(points, radius * np.array([1, *ends]), np.array([-1, 0, 0]), (0,))


def _dendrite(
    rng: np.random.Generator, heading: np.ndarray, length: float, forks: float, wiggle: float
) -> Tree:
    """A tree without radii from the origin, whose paths fork about `forks` times in `length`."""
    points, parents, count = [np.zeros((1, 3))], [np.array([-1])], 1
    growing = [(0, np.zeros(3), heading, length)]
    while growing:
        site, start, heading, left = growing.pop()
        # Forks crowd near the soma, and leave the last stretches long and bare.
        run = min(rng.gamma(2, 0.5) * length / forks * (1.4 - left / length), left)
        path = tracts.walk(rng, start, run, heading, wiggle, aside=False)[1:]
        points.append(path)
        parents.append(np.append(site, count + np.arange(len(path) - 1)))
        count += len(path)
        if left - run > 0.15 * length:
            onward = _unit(path[-1] - start)
            for turn, share in ((0.5, 1), (1.5, rng.uniform(0.4, 1))):
                way = _unit(onward + turn * rng.normal(0, FORK_SPREAD, 3))
                growing.append((count - 1, path[-1], way, (left - run) * share))
    return Tree(np.concatenate(points), np.zeros(count), np.concatenate(parents))


def _bent(rng: np.random.Generator, tree: Tree, start: np.ndarray) -> Tree:
    """A tree from the origin, made to meander and moved to `start`."""
    bends = tracts.bends(rng, tree.points, MEANDER_SCALE_UM, rng.uniform(*MEANDER_UM))
    return Tree(start + tree.points + bends - bends[0], tree.radii, tree.parents)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
