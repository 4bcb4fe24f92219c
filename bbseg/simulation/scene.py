"""Everything that is decided once for a whole stack: where the neurons lie, and their colours."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bbseg.read.text.swc import Tree
from bbseg.simulation import arbors, cortex, tracts
from bbseg.simulation.settings import Simulation

# Independent random streams, so that changing the noise, say, moves no neuron.
SHAPES, PLACES, COLOURS, WALKS, OPTICS, NOISE, SOMATA, BLEMISHES, TRACTS, SPINES, DEBRIS = range(11)
TARGETS_PER_UM2 = {"slab": 0.135, "volume": 0.022, "tracts": 0.02, "fibres": 0.002}
MOST_TARGETS = 50_000
MOST_CELLS = 2**26
SLAB_SHIFT_UM = 4.0


def stream(settings: Simulation, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=key))


@dataclass(frozen=True)
class Neuron:
    label: int
    tree: Tree  # in µm; voxel i is centred on i * voxel size
    colour: np.ndarray

    @property
    def soma(self) -> arbors.Soma | None:
        """Its cell body, which may lie outside the stack."""
        if not isinstance(self.tree, arbors.Cell):
            return None
        rows = list(self.tree.soma_rows)
        return arbors.Soma(self.tree.points[rows].mean(axis=0), float(self.tree.radii[rows].max()))


def draw_colour(rng: np.random.Generator, settings: Simulation) -> np.ndarray:
    """Any colour, or one from few codes: each dye on or off as in MCFO, or a few copies of it."""
    stained = bool(settings.microscope and settings.microscope.counterstain)
    dyes = max(settings.channels - stained, 1)
    if settings.colours == "random":
        colour = rng.random(dyes)
    else:
        colour = np.zeros(dyes)
        copies = settings.colours == "copies"
        while not colour.any():
            colour += rng.poisson(1.3, dyes) if copies else rng.random(dyes) < 0.35
        colour *= rng.lognormal(0, 0.05 if copies else 0.25, dyes)
        colour /= colour.max()
    return np.pad(colour * settings.dimmest ** rng.random(), (0, settings.channels - dyes))


def coloured(
    settings: Simulation, trees: Sequence[Tree], colours: ArrayLike | None = None
) -> list[Neuron]:
    """Neurons labelled from 1, with random colours unless (n, C) `colours` are given."""
    if colours is None:
        colours = [draw_colour(stream(settings, COLOURS, i), settings) for i in range(len(trees))]
    rows = np.asarray(colours, np.float32).reshape(len(trees), settings.channels)
    return [
        Neuron(i + 1, arbors.with_radii(tree, settings.radius_um), rows[i])
        for i, tree in enumerate(trees)
    ]


def arrange(settings: Simulation, shapes: Sequence[Tree] | None = None) -> list[Tree]:
    """`settings.neurons` trees in the stack: drawn from `shapes` (in µm), or else generated."""
    if not settings.neurons:
        return []
    if shapes is None and settings.layout == "cortex":
        streams = (stream(settings, SHAPES, i) for i in range(settings.neurons))
        return [cortex.placed(rng, settings) for rng in streams]
    if shapes is None and settings.layout == "cells":
        return tracts.cells(stream(settings, SHAPES), settings)
    if shapes is None:
        return _generated(settings, settings.neurons, _target_count(settings))
    # Every shape is used once before any is used again.
    order = np.resize(stream(settings, SHAPES).permutation(len(shapes)), settings.neurons)
    chosen = (shapes[i] for i in order.tolist())
    return _placed(settings, (arbors.with_radii(tree, settings.radius_um) for tree in chosen))


def _generated(settings: Simulation, count: int, targets: int) -> list[Tree]:
    streams = (stream(settings, SHAPES, i) for i in range(count))
    if settings.layout == "fibres":
        return [tracts.fibre(rng, settings, targets / 4) for rng in streams]
    if settings.layout == "tracts":
        shared = tracts.shared_tracts(stream(settings, TRACTS), settings)
        return [tracts.projection_neuron(rng, settings, shared, targets) for rng in streams]
    grown = (arbors.grow(rng, settings, targets) for rng in streams)
    middle = np.array(settings.size_um) / 2
    return _placed(settings, (Tree(t.points + middle, t.radii, t.parents) for t in grown))


def _target_count(settings: Simulation) -> int:
    """How richly generated arbors branch: like ganglion cells, or so as to fill `foreground`."""
    area = math.pi * arbors.reach_um(settings)[1] ** 2
    targets = float(np.clip(TARGETS_PER_UM2[settings.layout] * area, 4, MOST_TARGETS))
    if settings.foreground is not None:
        # Randomly placed neurons that sum to a share s of the stack cover 1 - exp(-s) of it.
        wanted = -math.log1p(-settings.foreground) * math.prod(settings.size_um) / settings.neurons
        for _ in range(3):
            trial = _generated(settings, min(settings.neurons, 8), round(targets))
            got = sum(_volume_inside(settings, tree) for tree in trial) / len(trial)
            # Cable grows with about the 0.6th power of the points it reaches.
            targets = float(np.clip(targets * (wanted / max(got, 1e-9)) ** 1.6, 4, MOST_TARGETS))
    return round(targets)


def _volume_inside(settings: Simulation, tree: Tree) -> float:
    volumes = math.pi * tree.radii**2 * arbors.edge_lengths(tree)
    volumes += (tree.parents < 0) * 4 / 3 * math.pi * tree.radii**3
    return float(volumes[_inside(settings, tree.points)].sum())


def _inside(settings: Simulation, points: np.ndarray) -> np.ndarray:
    return np.asarray(((points >= 0) & (points < settings.size_um)).all(axis=1))


def _placed(settings: Simulation, trees: Iterable[Tree]) -> list[Tree]:
    """Shift each tree and turn it about z, keeping the try that least overlaps earlier trees."""
    if settings.somata:
        trees = (arbors.with_soma(stream(settings, SOMATA, i), t) for i, t in enumerate(trees))
    if settings.placements == 0:
        return list(trees)
    size = np.array(settings.size_um)
    cell_um = max(3 * settings.radius_um, (size.prod() / MOST_CELLS) ** (1 / 3))
    taken = np.zeros((size // cell_um).astype(int) + 1, bool)
    spread = 0.4 * size
    if settings.layout == "slab":
        spread[0] = min(spread[0], SLAB_SHIFT_UM)
    placed = []
    for index, tree in enumerate(trees):
        rng = stream(settings, PLACES, index)
        cable = arbors.subdivided(tree, cell_um).points
        middle = np.median(cable, axis=0)
        # A tracing can be hollow in the middle; a node there keeps some of it in the stack.
        pivot = cable[np.linalg.norm(cable - middle, axis=1).argmin()]
        cable = np.concatenate([cable, _body(tree, cell_um)])
        moves = [_random_move(rng, size / 2, spread) for _ in range(settings.placements)]
        tries = ((cable - pivot) @ turn + shift for turn, shift in moves)
        cells = [tuple((p[_inside(settings, p)] // cell_um).astype(int).T) for p in tries]
        lengths = np.array([len(z) for z, _, _ in cells])
        overlaps = np.array([taken[at].mean() for at in cells])
        # Leaving the stack is no way to avoid the others.
        best = np.where(lengths >= np.median(lengths), overlaps, np.inf).argmin()
        taken[cells[best]] = True
        turn, shift = moves[best]
        placed.append(replace(tree, points=(tree.points - pivot) @ turn + shift))
    return placed


def _body(tree: Tree, step_um: float) -> np.ndarray:
    """Points that fill the thickest node, so that cell bodies keep apart too."""
    thickest = tree.radii.argmax()
    cube = (np.indices((9, 9, 9)).reshape(3, -1).T - 4) * tree.radii[thickest] / 4
    ball = cube[np.linalg.norm(cube, axis=1) <= tree.radii[thickest]]
    return tree.points[thickest] + np.unique(np.rint(ball / step_um), axis=0) * step_um


def _random_move(
    rng: np.random.Generator, centre: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    angle = rng.uniform(0, 2 * np.pi)
    turn = np.eye(3)
    turn[1:, 1:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return turn, centre + rng.uniform(-spread, spread)
