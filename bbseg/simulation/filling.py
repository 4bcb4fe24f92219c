"""How unevenly dye fills a neuron: factors on the light of its voxels, at (n, 3) places in µm."""

import numpy as np
from scipy.spatial import KDTree

from bbseg.simulation.arbors import Soma, smooth_field
from bbseg.simulation.raster import Raster
from bbseg.simulation.scene import Neuron
from bbseg.simulation.settings import Microscope, Simulation

FILLING_SCALE_UM = 3.0
BEAD_SCALE_UM = 0.9
DRIFT_SCALE_UM = 25.0
CYTOPLASM = 0.08  # brightness inside a membrane-labelled neuron, against its surface
# In radii from a soma's centre: its own light ends at the first, and is gone from its stems by
# the second.
SOMA_ENDS = (1.15, 1.6)
SOMA_MOTTLE = 0.25  # the share of a neurite's unevenness that is left in an evenly filled soma
NUCLEUS_RADII, NUCLEUS_OFFSET_RADII = 0.62, 0.1
# In slices. With partial volumes, a slice sees a neurite that passes between it and the next.
SLICE_REACH = 0.6
SPINE_LIGHT = 1.5  # so that, once blurred, large heads are about as bright as their shaft
THICKEST = 3.0  # in twig radii; beyond it a neurite gains no more brightness by `thinning`
# Nine gaps in ten are shorter than 2.5 µm.
GAP_MEDIAN_UM, GAP_SPREAD, LONGEST_GAP_UM = 1.0, 0.7, 10.0
GAP_LIGHT = (0.0, 0.3)
GAPLESS = 1.5  # a neurite this many times as thick as its neuron's median is never dark


def mottle(
    rng: np.random.Generator, light: np.ndarray, neuron: Neuron, places: np.ndarray, how: Microscope
) -> None:
    """Give the (n, C) `light` bright and dim stretches, and beads."""
    strength = np.ones(len(places), np.float32)
    if how.soma_gain and (soma := neuron.soma):
        strength -= (1 - SOMA_MOTTLE) * _within(soma, places)
    light *= np.exp(how.uneven * strength * smooth_field(rng, places, FILLING_SCALE_UM))[:, None]
    if how.beads:
        light *= np.exp(how.beads * strength * smooth_field(rng, places, BEAD_SCALE_UM))[:, None]


def drift_hue(
    rng: np.random.Generator,
    light: np.ndarray,
    neuron: Neuron,
    places: np.ndarray,
    spine: np.ndarray,
    how: Microscope,
) -> None:
    """Vary each dye's share of the (n, C) `light`: at random, towards the tips, and in spines."""
    dyes = light.shape[1]
    for dye in light.T if how.hue_drift else ():
        far, near = (smooth_field(rng, places, um) for um in (DRIFT_SCALE_UM, FILLING_SCALE_UM))
        dye *= np.exp(how.hue_drift * (0.9 * far + 0.44 * near))
    if how.hue_gradient:
        origin = soma.centre_um if (soma := neuron.soma) else neuron.tree.points[0]
        reach = np.linalg.norm(neuron.tree.points - origin, axis=1).max() + neuron.tree.radii[0]
        outward = np.linalg.norm(places - origin, axis=1) / reach
        light *= np.exp(np.outer(outward - 0.5, rng.normal(0, how.hue_gradient, dyes)))
    if how.spine_hue:
        light[spine] *= rng.lognormal(0, how.spine_hue, dyes)


def by_thickness(
    raster: Raster, spine: np.ndarray, settings: Simulation, how: Microscope
) -> np.ndarray:
    """Thin neurites are dim, and under membrane labelling thick ones are hollow."""
    relative = np.minimum(raster.radius_um / settings.radius_um, THICKEST)
    factors = np.where(spine, SPINE_LIGHT, relative**how.thinning)
    if how.partial_volume:
        # A thin neurite is drawn deeper and wider than it is, and its light is diluted as much.
        slice_um, pixel_um, _ = settings.voxel_size_um
        for drawn_um in (SLICE_REACH * slice_um, pixel_um / 2):
            factors *= np.minimum(raster.radius_um / drawn_um, 1)
    if how.membrane_um:
        factors[raster.depth_um > how.membrane_um] *= CYTOPLASM
    return factors


def gaps(
    rng: np.random.Generator, raster: Raster, places: np.ndarray, per_voxel: float
) -> np.ndarray:
    """Dark stretches, which start at about `per_voxel` of the thin centre line's voxels."""
    line = np.flatnonzero(raster.centre)
    thick_um = GAPLESS * np.median(raster.radius_um[line]) if len(line) else 0
    sites = line[(rng.random(len(line)) < per_voxel) & (raster.radius_um[line] < thick_um)]
    factors = np.ones(len(places), np.float32)
    if len(sites):
        lengths = np.minimum(
            GAP_MEDIAN_UM * rng.lognormal(0, GAP_SPREAD, len(sites)), LONGEST_GAP_UM
        )
        reach = np.hypot(lengths / 2, raster.radius_um[sites])
        away, site = KDTree(places[sites]).query(places)
        dark = (away < reach[site]) & (raster.radius_um < thick_um)
        factors[dark] = rng.uniform(*GAP_LIGHT, len(sites))[site[dark]]
    return factors


def by_soma(
    rng: np.random.Generator, soma: Soma, places: np.ndarray, how: Microscope
) -> np.ndarray:
    """A bright cell body, with a dim nucleus."""
    factors = (how.soma_gain or 1) ** _within(soma, places)
    middle = soma.centre_um + rng.normal(0, NUCLEUS_OFFSET_RADII * soma.radius_um, 3)
    nucleus = np.linalg.norm(places - middle, axis=1) < NUCLEUS_RADII * soma.radius_um
    factors[nucleus] *= 1 - how.nucleus
    return factors


def _within(soma: Soma, places: np.ndarray) -> np.ndarray:
    """1 in the soma, falling to 0 along its stems."""
    radii = np.linalg.norm(places - soma.centre_um, axis=1) / soma.radius_um
    return np.interp(radii, SOMA_ENDS, (1, 0)).astype(np.float32)
