"""Lipofuscin and blood vessels, which glow in every channel and are no neurons."""

from functools import lru_cache

import numpy as np

from bbseg.grid import Block
from bbseg.read.text.swc import Tree
from bbseg.simulation import arbors, tracts
from bbseg.simulation.raster import rasterise
from bbseg.simulation.scene import DEBRIS, stream
from bbseg.simulation.settings import Microscope, Simulation

SPECTRUM, GRANULES, VESSELS, MOTTLE, MOTTLING = range(5)
SPECTRUM_RANGE = (0.55, 1.0)
GRANULES_PER_CLUSTER, CLUSTER_UM, GRANULE_RADIUS_UM = 7, (0.7, 2.5), (0.3, 1.2)
VESSEL_RADIUS_UM, WALL_UM, HOLLOW, FORKED = (1.8, 4.5), (0.6, 1.2), 0.65, 0.3
VESSEL_WIGGLE = 0.07
VESSEL_LIGHT = (0.25, 0.8)  # against the granules'
MOTTLE_UM, MOTTLE_SPREAD = 2.0, (0.0, 0.35)


def add(light: np.ndarray, box: Block, settings: Simulation, how: Microscope, channel: int) -> None:
    """Add the debris to one channel's `light` in `box`, before it is blurred."""
    share = stream(settings, DEBRIS, SPECTRUM, channel).uniform(*SPECTRUM_RANGE)
    for flat, glow in _glow(box, settings, how):
        light.flat[flat] += how.debris_light * share * glow


@lru_cache(maxsize=1)  # a block's channels are made one after another
def _glow(box: Block, settings: Simulation, how: Microscope) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each object, its flat indices in `box` and their brightness."""
    size_um, field_um = np.array(settings.voxel_size_um), np.array(settings.size_um)
    corner = box.start * size_um
    objects = [
        (_granules(stream(settings, DEBRIS, GRANULES), field_um, how.lipofuscin), np.inf, 1.0)
    ]
    for index in range(how.vessels):
        rng = stream(settings, DEBRIS, VESSELS, index)
        wall_um = rng.uniform(*WALL_UM) if rng.random() < HOLLOW else np.inf
        objects.append((_vessel(rng, field_um), wall_um, rng.uniform(*VESSEL_LIGHT)))
    glows, spread = [], stream(settings, DEBRIS, MOTTLING).uniform(*MOTTLE_SPREAD)
    for tree, wall_um, brightness in objects:
        raster = rasterise(Tree(tree.points - corner, tree.radii, tree.parents), box.shape, size_um)
        flat = raster.flat[raster.depth_um <= wall_um]
        places = corner + np.transpose(np.unravel_index(flat, box.shape)) * size_um
        mottle = arbors.smooth_field(stream(settings, DEBRIS, MOTTLE), places, MOTTLE_UM)
        glows.append((flat, brightness * np.exp(spread * mottle)))
    return glows


def _granules(rng: np.random.Generator, field_um: np.ndarray, clusters: int) -> Tree:
    cluster = np.repeat(np.arange(clusters), 1 + rng.poisson(GRANULES_PER_CLUSTER - 1, clusters))
    centres, spreads = rng.random((clusters, 3)) * field_um, rng.uniform(*CLUSTER_UM, (clusters, 1))
    points = rng.normal(centres[cluster], spreads[cluster])
    return Tree(points, rng.uniform(*GRANULE_RADIUS_UM, len(points)), np.full(len(points), -1))


def _vessel(rng: np.random.Generator, field_um: np.ndarray) -> Tree:
    """Two arms from a place in the stack that are long enough to leave it, and at times a third."""
    middle, heading = rng.uniform(0.2, 0.8, 3) * field_um, rng.normal(size=3) * field_um
    headings = [heading, -heading, rng.normal(size=3) * field_um][: 2 + (rng.random() < FORKED)]
    radius, length = rng.uniform(*VESSEL_RADIUS_UM), 2 * field_um.max()
    tree = tracts.chain(middle[None], radius)
    for way in headings:
        path = tracts.walk(rng, middle, length, way, VESSEL_WIGGLE, aside=False)
        tree = tracts.grafted(tree, 0, tracts.chain(path[1::2], radius))
    return tree
