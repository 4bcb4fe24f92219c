"""Stacks of real light whose neurons are known, made from public stacks.

Light adds up, so in a sum of stacks each neuron is known from the stack that it came with.
"""

import colorsys
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import tifffile
import zarr
from scipy import ndimage
from skimage.morphology import skeletonize

from bbseg.grid import Grid, default_block
from bbseg.read.text.swc import Tree, read_swc
from bbseg.simulation.raster import rasterise
from bbseg.simulation.truth import Truth

Size = tuple[float, float, float]

CELL, FIBRES, STELLATE = "real/pyramidal.tif", "real/fmost_dense.tif", "real/stellate.tif"
DENDRITE = ("real/dendrites.tif", "real/dendrites.swc")
AXONS = [(f"diadem/OP_{n}.tif", f"diadem/OP_{n}.swc") for n in (1, 3, 4, 5, 6)]
FISBE = "real/fisbe_crop.zarr"

CELL_UM = (2.0, 1.0, 1.0)  # assumed: none is published
DENDRITE_UM, AXON_UM, FISBE_UM = (1.0, 0.12, 0.12), (1.0, 0.33, 0.33), (0.44, 0.44, 0.44)
CELL_RING = 48  # voxels: somata stay apart, while their dendrites cross
BACKGROUND_PHOTONS, COUNTS_PER_PHOTON = 3, 4
BODY, CENTRE = 1, 2


@dataclass(frozen=True)
class Layer:
    """One stack's part in a sum."""

    photons: np.ndarray
    marks: np.ndarray  # BODY or CENTRE in its one known neuron; all 0 if it has none


@dataclass(frozen=True)
class Stack:
    image: np.ndarray  # (c, z, y, x)
    voxel_size_um: Size
    truth: Truth


@dataclass(frozen=True)
class Case:
    title: str
    files: Sequence[str]
    build: Callable[[Path, np.random.Generator], Stack]


def marked(body: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.where(centre, np.uint8(CENTRE), body * np.uint8(BODY))


def truth_of(neurons: Sequence[np.ndarray]) -> Truth:
    """From each neuron's marks."""
    kinds = [marks[marks > 0] for marks in neurons]
    rows = {
        "voxel": np.concatenate([np.argwhere(marks) for marks in neurons]),
        "neuron": np.repeat(np.arange(1, len(kinds) + 1, dtype=np.uint32), list(map(len, kinds))),
        "centre": np.concatenate(kinds) == CENTRE,
    }
    shape = neurons[0].shape
    return Truth(Grid(shape, default_block(shape, 1)), rows)


def above_background(image: np.ndarray) -> np.ndarray:
    return (image.astype(np.float32) - np.float32(np.median(image))).clip(0)


def fading(distance: np.ndarray, reach: float) -> np.ndarray:
    """1 within `reach`, and 0 from twice that: a sharp cut would give the outline away."""
    return (2 - distance / reach).clip(0, 1).astype(np.float32)


def connected_to(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    return ndimage.binary_propagation(mask & seeds, np.ones((3, 3, 3)), mask)


def around(tree: Tree, radius_um: float, shape: tuple[int, ...], size_um: Size) -> np.ndarray:
    """The marks of a tube along a tracing in µm."""
    tube = Tree(tree.points, np.full(len(tree.points), radius_um), tree.parents)
    raster, marks = rasterise(tube, shape, np.array(size_um)), np.zeros(shape, np.uint8)
    marks.flat[raster.flat] = np.where(raster.centre, CENTRE, BODY)
    return marks


@cache
def cell(folder: Path) -> Layer:
    """The pyramidal cell: what is over 14 grey levels and hangs together with its soma."""
    light = above_background(tifffile.imread(folder / CELL))
    smooth = ndimage.uniform_filter(light, 5)
    body = connected_to(light > 14, smooth == smooth.max())
    own = light * fading(ndimage.distance_transform_edt(~body), 2)
    return Layer(3 * own, marked(body, skeletonize(body)))


@cache
def dendrite(folder: Path) -> Layer:
    """The cell-filling channel. The tracing lacks spines and branches, so a threshold adds them."""
    image, tracing = (folder / name for name in DENDRITE)
    fill = tifffile.imread(image)[:, 1].astype(np.float32)
    centre = around(read_swc(tracing), 0.1, fill.shape, DENDRITE_UM) == CENTRE
    bright = connected_to(ndimage.gaussian_filter(fill, (0.5, 2, 2)) > 250, centre)
    away_um = ndimage.distance_transform_edt(~(bright | centre), DENDRITE_UM)
    return Layer(above_background(fill) * fading(away_um, 3) / 25, marked(away_um <= 1, centre))


def axon(image: Path, tracing: Path) -> Layer:
    """The light within 2 µm of a tracing, since the stacks also hold untraced neurites."""
    light, tree = above_background(tifffile.imread(image)), read_swc(tracing)
    tube = around(Tree(tree.points * AXON_UM, tree.radii, tree.parents), 2, light.shape, AXON_UM)
    light[tube == 0] = 0
    slices = tube.any(axis=(1, 2))
    return Layer(0.4 * light[slices], marked(light > 20, tube == CENTRE)[slices])


def stellate(folder: Path) -> Layer:
    photons = 1.8 * above_background(tifffile.imread(folder / STELLATE))
    return Layer(photons, np.zeros(photons.shape, np.uint8))


def turned(layers: Sequence[Layer], rng: np.random.Generator) -> list[Layer]:
    """Each layer mirrored in a way of its own, so that no two copies run side by side."""
    square = all(layer.marks.shape[1] == layer.marks.shape[2] for layer in layers)
    orders = [(0, 1, 2), (0, 2, 1)] if square else [(0, 1, 2)]
    ways = list(itertools.product(orders, (1, -1), (1, -1)))
    found = []
    for layer, way in zip(layers, rng.choice(len(ways), len(layers), replace=False), strict=True):
        (order, y, x), z = ways[way], rng.choice((1, -1))
        arrays = (array.transpose(order)[::z, ::y, ::x] for array in (layer.photons, layer.marks))
        found.append(Layer(*arrays))
    return found


def colours(count: int, tinted: bool, rng: np.random.Generator) -> np.ndarray:
    """A row for each: hues evenly spaced round the wheel of three dyes, or else one channel."""
    hues = (rng.random() + np.arange(count) / count) % 1
    return np.array([colorsys.hsv_to_rgb(hue, 0.9, 1) if tinted else [1] for hue in hues])


def counts(photons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    planes = [rng.poisson(plane + BACKGROUND_PHOTONS).astype(np.uint16) for plane in photons]
    return COUNTS_PER_PHOTON * np.stack(planes)


def summed(
    layers: Sequence[Layer], tints: np.ndarray, ring: int, size_um: Size, rng: np.random.Generator
) -> Stack:
    """The layers, with their middles evenly spaced on a circle of radius `ring` voxels."""
    shape = np.max([layer.marks.shape for layer in layers], axis=0) + np.array([0, 2, 2]) * ring
    photons, neurons = np.zeros((tints.shape[1], *shape), np.float32), []
    angles = 2 * np.pi * (rng.random() + np.arange(len(layers)) / len(layers))
    for layer, tint, angle in zip(turned(layers, rng), tints, angles, strict=True):
        shift = np.rint(ring * np.array([0, np.sin(angle), np.cos(angle)])).astype(int)
        corner = (shape - layer.marks.shape) // 2 + shift
        region = tuple(map(slice, corner, corner + layer.marks.shape))
        for channel, share in zip(photons, tint.tolist(), strict=True):
            channel[region] += share * layer.photons
        if layer.marks.any():
            neurons.append(np.zeros(shape, np.uint8))
            neurons[-1][region] = layer.marks
    return Stack(counts(photons, rng), size_um, truth_of(neurons))


def cells(folder: Path, rng: np.random.Generator, count: int, tinted: bool) -> Stack:
    return summed([cell(folder)] * count, colours(count, tinted, rng), CELL_RING, CELL_UM, rng)


def crowds(folder: Path, rng: np.random.Generator, count: int, tinted: bool) -> Stack:
    """Each copy of the cell lies opposite a stellate stack of its own colour."""
    layers = [cell(folder)] * count + [stellate(folder)] * count
    return summed(layers, np.tile(colours(count, tinted, rng), (2, 1)), CELL_RING, CELL_UM, rng)


def cell_in_fibres(folder: Path, rng: np.random.Generator) -> Stack:
    """The fibres keep their own counts and noise. Their first slices keep the somata apart."""
    (layer,) = turned([cell(folder)], rng)
    field = tifffile.imread(folder / FIBRES)[: len(layer.marks)]
    return Stack(field + counts(layer.photons[None], rng), CELL_UM, truth_of([layer.marks]))


def axons(folder: Path, rng: np.random.Generator, tinted: bool) -> Stack:
    layers = [axon(folder / image, folder / tracing) for image, tracing in AXONS]
    return summed(layers, colours(len(layers), tinted, rng), 0, AXON_UM, rng)


def dendrites(folder: Path, rng: np.random.Generator) -> Stack:
    # Unshifted, the arch of the main branch would lie within its own mirror image.
    return summed([dendrite(folder)] * 3, colours(3, True, rng), 24, DENDRITE_UM, rng)


def raw_dendrite(folder: Path, _: np.random.Generator) -> Stack:
    image = tifffile.imread(folder / DENDRITE[0]).swapaxes(0, 1)
    return Stack(image, DENDRITE_UM, truth_of([dendrite(folder).marks]))


def fisbe(folder: Path, _: np.random.Generator) -> Stack:
    image, masks = (
        np.asarray(zarr.open_array(folder / FISBE / "volumes" / name, mode="r"))
        for name in ("raw", "gt_instances")
    )
    return Stack(image, FISBE_UM, truth_of([marked(mask, skeletonize(mask)) for mask in masks > 0]))


AXON_FILES = list(itertools.chain(*AXONS))
CASES = {
    "cells": Case(
        "Four tinted copies of the pyramidal cell", [CELL], partial(cells, count=4, tinted=True)
    ),
    "dendrite": Case("The raw dendrite", DENDRITE, raw_dendrite),
    "dendrites": Case("Three tinted mirror images of the dendrite", DENDRITE, dendrites),
    "axons": Case("Five tinted axons", AXON_FILES, partial(axons, tinted=True)),
    "fisbe": Case("The raw FISBe crop, with three neurons", [FISBE], fisbe),
    "grey-fibres": Case(
        "The pyramidal cell among the fibres, in one channel", [CELL, FIBRES], cell_in_fibres
    ),
    "grey-crowd": Case(
        "The pyramidal cell in the stellate stack, in one channel",
        [CELL, STELLATE],
        partial(crowds, count=1, tinted=False),
    ),
    "grey-cells": Case(
        "Three copies of the pyramidal cell, in one channel",
        [CELL],
        partial(cells, count=3, tinted=False),
    ),
    "grey-axons": Case("Five axons, in one channel", AXON_FILES, partial(axons, tinted=False)),
    "crowds": Case(
        "Three pyramidal cells, each in a stellate stack of its colour",
        [CELL, STELLATE],
        partial(crowds, count=3, tinted=True),
    ),
}
