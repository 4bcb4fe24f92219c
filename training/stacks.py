"""Widely randomised simulations, reduced to their supervoxel graphs and those nodes' owners."""

import tempfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.graph.tables import Graph
from bbseg.grid import Block, Geometry
from bbseg.io.folder import Folder
from bbseg.io.store import Store
from bbseg.io.swc import Tree
from bbseg.simulation.memory import Simulated, simulate
from bbseg.simulation.neuron import rasterise
from bbseg.simulation.scene import arrange, draw_colour
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.stages import calibrate, denoise, merge, stitch, supervoxels
from bbseg.stages.copy import copy_array
from bbseg.stages.foreground import read_foreground

LAYOUTS = {"slab": 0.24, "volume": 0.14, "tracts": 0.36, "fibres": 0.22, "cells": 0.04}
# Seeds from these on give special stacks: small fields with a few thick neurites, windows on
# arbors that the field cuts into many pieces, a few whole neurons each of its own colour, many
# whole neurons that share few colours, cell bodies, windows on many neurons each of its own
# colour, a few whole neurons whose colours are very steady, and neurons beside a packed bundle of
# one colour or of several.
CLOSE_UPS, WINDOWS, FEW, MANY, CELLS = 10_000, 20_000, 30_000, 40_000, 50_000
CROWDS, STEADY, BUNDLES, TANGLES = 60_000, 70_000, 80_000, 90_000
# The neurons of such a stack that are not in its bundle.
BESIDE_BUNDLE = 6
# Two neurons of one colour that share more voxels than this could not be parted by anyone.
ENTWINED_VOXELS = 50


@dataclass(frozen=True)
class Example:
    graph: Graph
    packed: bool
    owned: sparse.csr_array  # (nodes, neurons) voxels; the rest of a node is debris or tissue
    near: sparse.csr_array  # (nodes, neurons) voxels within two of the neuron
    cable: sparse.csr_array  # (nodes, neurons) share of each neuron's centre line
    line: sparse.csr_array  # (nodes, points) whether it is within a voxel of a centre line's point
    points: sparse.csr_array  # (points, neurons) the share of its neuron that each point is


def kind_of(seed: int) -> int:
    """The first seed of its kind of stack."""
    return seed // 10_000 * 10_000


def random_settings(seed: int) -> Simulation:
    rng = np.random.default_rng([1, seed])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sometimes(chance: float, low: float, high: float) -> float:
        return between(low, high) * (rng.random() < chance)

    layout = rng.choice(list(LAYOUTS), p=list(LAYOUTS.values()))
    kind = kind_of(seed)
    layout = {CELLS: "cells", MANY: "tracts", BUNDLES: "tracts", TANGLES: "tracts"}.get(
        kind, layout
    )
    side, stretch = between(0.3, 0.6), between(1, 1.6 if layout == "slab" else 3)
    width = round(between(100, 210) if layout != "tracts" else between(130, 300))
    depth = round(between(*{"slab": (30, 52), "tracts": (52, 90)}.get(layout, (36, 80))))
    values: dict[str, Any] = {
        "seed": seed,
        "layout": layout,
        "channels": rng.choice([1, 2, 3, 4, 5, 7], p=[0.03, 0.05, 0.42, 0.3, 0.17, 0.03]),
        "radius_um": side * between(0.7, 1.7),
        "somata": rng.random() < (0.6 if layout == "tracts" else 0.15),
        "placements": rng.choice([1, 1, 4]),
    }
    repeats = {"slab": 0.15, "volume": 0.45, "tracts": 0.75, "fibres": 0.6, "cells": 0.3}[layout]
    if rng.random() < repeats:
        values["colours"] = (
            "on-off" if rng.random() < (0.3 if layout == "fibres" else 0.8) else "copies"
        )
    if layout == "cells":
        side, stretch, width, depth = between(0.5, 1.8), between(1, 1.5), 80, 28
        room = depth * width**2 * side**3 * stretch / 400
        values["neurons"] = max(
            round(room * (between(0.5, 1.1) if side > 0.8 else between(0.1, 1))), 2
        )
    elif layout == "fibres":
        values["neurons"] = max(round(between(6, 70) * depth * stretch * width / 8000), 2)
        values["radius_um"] = side * between(1, 2.6)
    elif layout == "tracts":
        values["neurons"] = round(between(4, 15) * width / 180)
    else:
        width = max(width, 130) if layout == "slab" else width
        values["neurons"] = round(between(3, 18))
        values["foreground"] = min(values["neurons"] * between(0.002, 0.011), 0.14) / (
            1 if layout == "slab" else 3
        )
    if kind == MANY:
        width, depth = round(between(230, 320)), round(between(56, 80))
        values |= {"colours": "on-off", "channels": rng.choice([3, 3, 3, 4, 5])}
        values["neurons"] = round(between(11, 24))
    elif kind in (BUNDLES, TANGLES):
        width, depth = round(between(160, 240)), round(between(50, 64))
        values |= {"colours": "on-off", "channels": 3, "neurons": BESIDE_BUNDLE + 1}
    elif kind == CROWDS:
        layout, width, depth = "volume", round(between(110, 170)), round(between(44, 70))
        side, stretch = between(0.3, 0.5), between(1, 2)
        values = _special(values, layout, between(25, 70), side * between(1.2, 2.4))
        values["foreground"] = values["neurons"] * between(0.0004, 0.0013)
    elif kind in (FEW, STEADY):
        layout, width, depth = "tracts", round(between(160, 300)), round(between(40, 70))
        side, stretch = between(0.3, 0.5), between(1.5, 3)
        values = _special(values, layout, between(3, 7), side * between(1, 2.4))
    elif kind == WINDOWS:
        layout = "slab" if rng.random() < 0.75 else "volume"
        side, stretch = between(0.35, 0.5), between(1, 1.5)
        width, depth = round(between(140, 210)), round(between(36, 50))
        values = _special(values, layout, between(5, 14), side * between(0.9, 1.4))
        values["foreground"] = (
            values["neurons"] * between(0.005, 0.012) / (1 + 2 * (layout != "slab"))
        )
    elif kind == CLOSE_UPS:
        layout, width, depth = "volume", round(between(44, 100)), round(between(32, 60))
        side, stretch = between(0.25, 0.45), between(1, 2)
        values |= {
            "layout": layout,
            "neurons": round(between(2, 7)),
            "radius_um": side * between(1.1, 2.8),
        }
        values |= {"foreground": between(0.015, 0.16), "somata": False}
    values |= {"shape": (depth, width, width), "voxel_size_um": (side * stretch, side, side)}
    if rng.random() < (0.5 if layout == "slab" else 0.04):
        return Simulation(**values, colour_step=between(0.015, 0.12), noise=between(0.05, 0.13))

    photons, blur = between(80, 3000), between(0.5, 1.1)
    stained = rng.random() < (0.3 if layout == "slab" else 0.75)
    microscope = Microscope(
        blur_voxels=(between(0.6, 1.2), blur, blur),
        photons=photons,
        uneven=between(0.15, 0.6),
        fading=rng.uniform(0, 0.5),
        haze=between(0.3, 4) / photons,
        cross_talk=sometimes(0.7, 0.02, 0.15),
        shift_voxels=sometimes(0.8, 0.1, 0.8),
        membrane_um=sometimes(0.5, 0.8, 1.6) or None if layout != "cells" else None,
        beads=sometimes(0.9 if stained else 0.2, 0.2, 1),
        hue_drift=between(0.03, 0.35 if stained else 0.12),
        scatter=sometimes(0.35, 0.1, 0.4),
        autofluorescence=stained * between(1.5, 12) / photons,
        texture=between(0.25, 0.55),
        puncta=stained * sometimes(0.85, 15, 400),
        smoothing_voxels=sometimes(0.25, 0.4, 0.9),
    )
    if kind == STEADY or (kind == CROWDS and rng.random() < 0.6):
        clean = {"hue_drift": between(0.002, 0.03), "autofluorescence": 0, "puncta": 0}
        microscope = microscope.model_copy(update=clean)
    return Simulation(
        **values,
        microscope=microscope,
        colour_step=sometimes(0.2, 0.002, 0.01),
        noise=between(0.3, 1) / photons,
        dimmest=min(between(15, 60) / photons, 0.8) ** rng.uniform(0.6, 1),
        saturation=between(0.4, 1.5),
    )


def _special(
    values: dict[str, Any], layout: str, neurons: float, radius_um: float
) -> dict[str, Any]:
    kept = {"seed": values["seed"], "channels": max(values["channels"], 3), "placements": 1}
    return kept | {"layout": layout, "neurons": round(neurons), "radius_um": radius_um}


def _bundle(tree: Tree, settings: Simulation) -> list[Tree]:
    """Copies of a neuron that run side by side, as those of a mushroom body do."""
    rng = np.random.default_rng([6, settings.seed])
    fewest = 12 if settings.seed >= TANGLES else 4
    count = round(fewest * np.exp(rng.uniform(0, np.log(40 / fewest))))
    spread = settings.radius_um * count**0.5 * rng.uniform(0.4, 1)
    return [replace(tree, points=tree.points + rng.normal(0, spread, 3)) for _ in range(count)]


def trees_for(settings: Simulation) -> list[Tree]:
    if settings.seed >= BUNDLES:
        *others, last = arrange(settings)
        return others + _bundle(last, settings)
    if kind_of(settings.seed) not in (WINDOWS, CROWDS):
        return arrange(settings)
    depth, *sides = settings.shape
    wide = settings.model_copy(update={"shape": (depth, *(2 * side for side in sides))})
    corner = np.multiply(settings.size_um, [0, 0.5, 0.5])
    return [Tree(tree.points - corner, tree.radii, tree.parents) for tree in arrange(wide)]


def seeds(count: int) -> list[int]:
    """Of so many ordinary stacks, and of the special ones that go with them."""
    shares = {0: 1, CLOSE_UPS: 1 / 3, WINDOWS: 1 / 5, FEW: 1 / 10, MANY: 1 / 6, CELLS: 1 / 15}
    shares |= {CROWDS: 1 / 5, STEADY: 1 / 8, BUNDLES: 1 / 10, TANGLES: 1 / 6}
    return [first + k for first, share in shares.items() for k in range(round(share * count))]


def colours_for(settings: Simulation, trees: list[Tree]) -> np.ndarray:
    """In most stacks, repeated colours are drawn again for neurons that are entwined."""
    rng, size_um = np.random.default_rng([2, settings.seed]), np.array(settings.voxel_size_um)
    colours = np.array([draw_colour(rng, settings) for _ in trees])
    if settings.seed >= TANGLES:
        return colours
    if settings.seed >= BUNDLES:
        shades = rng.lognormal(0, rng.uniform(0.02, 0.3), colours[BESIDE_BUNDLE:].shape)
        colours[BESIDE_BUNDLE:] = colours[-1] * shades / shades.max()
        return colours
    if settings.colours == "random" or settings.layout == "cells" or rng.random() < 0.25:
        return colours
    voxels = [rasterise(tree, settings.shape, size_um)[0] for tree in trees]
    rows = np.repeat(np.arange(len(trees)), [len(each) for each in voxels])
    held = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(voxels))))
    entwined = (held @ held.T).toarray() > ENTWINED_VOXELS
    for n in range(len(entwined)):
        for _ in range(20):
            hues = colours / np.linalg.norm(colours, axis=1, keepdims=True)
            if not (entwined[n, :n] & (hues[:n] @ hues[n] > 0.97)).any():
                break
            colours[n] = draw_colour(rng, settings)
    return colours


def example(seed: int) -> Example:
    settings = random_settings(seed)
    trees = trees_for(settings)
    simulated = simulate(settings, trees, colours_for(settings, trees))
    image, shape = simulated.image, settings.shape
    names = tuple(map(str, range(settings.channels)))
    geometry = Geometry(shape, settings.voxel_size_um, (0, 0, 0), names, shape)
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Folder.at(folder), geometry)
        copy_array(store, image)
        for stage in (calibrate, denoise, supervoxels, stitch, merge):
            stage.run(Runner(), store, Settings())
        mask, keys, _ = read_foreground(store, Block(0, (0, 0, 0), shape))
        nodes = np.full(shape, -1, np.int32)
        nodes[mask] = store.work("merge/moves").read_table(0)["groups"][keys - 1]
        graph, packed = (
            Graph.of(store.tables.read_table("graph")),
            calibrate.measured(store).noise.packed,
        )
    return Example(graph, bool(packed), *_owners(simulated, nodes, len(graph)))


def _owners(simulated: Simulated, nodes: np.ndarray, count: int) -> tuple[sparse.csr_array, ...]:
    """A neuron owns its voxels, and those within two of it that no nearer neuron does."""
    rows, shape = simulated.truth.rows, (count, len(simulated.neurons))
    labels = simulated.truth.labels
    grown = labels.copy()
    for _ in range(2):
        grown = np.where(grown, grown, ndimage.maximum_filter(grown, 3))
    fringe = (labels == 0) & (grown > 0) & (nodes >= 0)

    def tally(node: np.ndarray, neuron: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        known = node >= 0
        places = node[known], neuron[known].astype(np.int64) - 1
        return sparse.csr_array((weights[known], places), shape=shape, dtype=np.float32)

    flat = np.ravel_multi_index(tuple(rows["voxel"].T), nodes.shape)
    _, place, sharers = np.unique(flat, return_inverse=True, return_counts=True)
    owned = tally(nodes.flat[flat], rows["neuron"], 1 / sharers[place])
    owned += tally(nodes[fringe], grown[fringe], np.ones(fringe.sum()))
    around, neuron = _grown(flat, rows["neuron"], nodes.shape, 2)
    near = tally(nodes.flat[around], neuron, np.ones(len(around)))

    centre, neuron = flat[rows["centre"]], rows["neuron"][rows["centre"]]
    shares, count = 1 / np.bincount(neuron)[neuron], len(centre)
    points = sparse.csr_array((shares, (np.arange(count), neuron - 1)), (count, shape[1]), "f4")
    around, point = _grown(centre, np.arange(count), nodes.shape, 1)
    node = nodes.flat[around]
    found = np.ones((node >= 0).sum()), (node[node >= 0], point[node >= 0])
    line = sparse.csr_array(found, (shape[0], count), "f4")
    return owned, near, tally(nodes.flat[centre], neuron, shares), line, points


def _grown(
    flat: np.ndarray, groups: np.ndarray, shape: tuple[int, ...], reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's flat voxels with all that are within `reach` of them, and the group of each."""
    size = int(np.prod(shape))
    keys = groups.astype(np.int64) * size + flat
    for axis, side in enumerate(shape):
        stride = int(np.prod(shape[axis + 1 :]))
        at = (keys // stride % side)[:, None]
        moved = (at + np.arange(-reach, reach + 1)).clip(0, side - 1) - at
        keys = np.sort(keys[:, None] + moved * stride, axis=None)
        keys = keys[np.diff(keys, prepend=-1) > 0]
    return keys % size, keys // size
