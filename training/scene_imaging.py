"""How a training scene is imaged: its sampling, light and hazards, each drawn on its own."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from draws import between, sometimes
from numpy.random import Generator
from scene_tissues import SMALLEST_SIDE, Tissue

from bbseg.simulation.imaging import EXPOSURE
from bbseg.simulation.settings import Microscope, Simulation

# The chance of each hazard, where the tissue allows it.
OVERSAMPLED, THICK_SLICES, EXPANDED, LOW_APERTURE = 0.06, 0.07, 0.06, 0.12
HALO, DEBRIS, STRIPES, EIGHT_BITS, SMOOTHED, STEPS, GAPS = 0.35, 0.3, 0.1, 0.1, 0.15, 0.04, 0.5
STEADY_HUE = 0.55  # among stacks that are not stained
EXPANSION = 4
FARTHEST_SLICES_PIXELS = 20
DIMMEST_TWIG = (
    0.6  # the dimmest neuron's twigs get at least this share of a tissue's fewest photons
)


def sampled(rng: Generator, tissue: Tissue) -> tuple[Tissue, float]:
    """The tissue with its blur, at times on another grid; and the factor on its stated lengths."""
    across = between(rng, 0.5, 1.15)
    deep = between(rng, 1.1, 2.4) if rng.random() < LOW_APERTURE else between(rng, 0.45, 1.1)
    blur = np.array([deep, across, across])
    finer, sides, stated = np.ones(3), (1.0, 1.1, 1.1), 1.0
    draw = rng.random() if tissue.resampled else 1
    if draw < OVERSAMPLED:
        finer = between(rng, 2, 5) ** np.array([0.5, 1, 1])
        blur, sides = blur * finer, (0.7, 0.95, 0.95)
    elif draw < OVERSAMPLED + THICK_SLICES:
        depth_um, pixel_um, _ = tissue.field.voxel_size_um
        finer[1:] = between(rng, 1.3, 3)
        apart_um = pixel_um / finer[1] * rng.uniform(6, FARTHEST_SLICES_PIXELS)
        finer[0] = np.clip(depth_um / apart_um, 1 / 3.5, 1)
        blur = np.array([between(rng, 0.35, 0.65), *blur[1:] * finer[1:] ** 0.6])
    elif draw < OVERSAMPLED + THICK_SLICES + EXPANDED:
        # Expansion shrinks the voxels and the blur alike. Files give either voxel size.
        finer *= between(rng, 1.5, 2.8)
        stated = rng.choice([1, EXPANSION])
    # Without partial volumes, what passes between distant slices would shrink to its centre line.
    apart = tissue.field.voxel_size_um[0] / finer[0] > 2 * tissue.field.radius_um
    faults = {"blur_voxels": tuple(blur), "partial_volume": apart or rng.random() < 0.5}
    tissue = replace(tissue, faults=faults | tissue.faults)
    return _regridded(rng, tissue, finer, np.minimum(finer, sides)), stated


def _regridded(rng: Generator, tissue: Tissue, finer: np.ndarray, sides: np.ndarray) -> Tissue:
    """A window around a neuron, with voxels `finer` times as small and `sides` times as many."""
    field = tissue.field
    shape = np.maximum(field.shape * sides, SMALLEST_SIDE).astype(int)
    voxel_um = field.voxel_size_um / finer
    window, middle = shape * voxel_um, np.array(field.size_um) / 2
    if tissue.trees:
        tree = tissue.trees[rng.integers(len(tissue.trees))]
        middle = (tree.points[0] + rng.choice(tree.points)) / 2
    corner = (middle - window / 2).clip(0, (field.size_um - window).clip(0))
    trees = [replace(tree, points=tree.points - corner) for tree in tissue.trees]
    seen = [((tree.points >= 0) & (tree.points < window)).all(axis=1).any() for tree in trees]
    update = {"shape": tuple(shape.tolist()), "voxel_size_um": tuple(voxel_um.tolist())}
    return replace(
        tissue,
        field=field.model_copy(update=update),
        trees=[tree for tree, inside in zip(trees, seen, strict=True) if inside],
        colours=tissue.colours[np.array(seen, bool)],
    )


def imaged(rng: Generator, tissue: Tissue) -> Simulation:
    """The settings with which to simulate the tissue."""
    count, channels = tissue.colours.shape
    values = tissue.field.model_dump() | {"neurons": count, "channels": channels}
    if tissue.paper:
        values |= {"colour_step": between(rng, 0.015, 0.12), "noise": between(rng, 0.05, 0.13)}
        return Simulation.model_validate(values)

    stained, masked = rng.random() < tissue.stained, rng.random() < tissue.masked
    faults = _filling(rng, stained) | _optics(rng, tissue.field) | tissue.faults
    peak = _twig_peak(tissue.field, Microscope(**faults))
    # Light is counted in photons at the peak of a bright neuron's twig.
    fewest = DIMMEST_TWIG * tissue.photons[0] / tissue.dimmest
    caught = max(between(rng, *tissue.photons) / tissue.dimmest**0.5, fewest)
    # Finer pixels share the same light.
    caught *= (1 + 2 * masked) / max(faults["blur_voxels"][2], 1) ** 1.2
    background = _background(rng, stained and not masked, caught * tissue.dimmest)
    photons = caught / peak
    faults |= {name: min(level / photons, 1) for name, level in background.items()}
    faults = _debris(rng, tissue.field, stained, peak) | faults
    if masked:
        haze = background["haze"]
        # A threshold that is set by eye also cuts the necks between beads.
        above = max(rng.uniform(3, 6) * (haze + 1) ** 0.5, sometimes(rng, 0.5, 0.1, 0.5) * caught)
        faults["mask_below"] = (haze + above) / photons

    brightest = peak * between(rng, tissue.headroom, 15) + sum(background.values()) / photons
    if rng.random() < EIGHT_BITS:
        faults |= {"bits": 8, "offset_counts": sometimes(rng, 0.5, 20, 200)}
        brightest = peak * between(rng, 2, 5) * tissue.dimmest**0.3
    elif (gain := faults.get("soma_gain")) and rng.random() < 0.5:
        faults["bits"], brightest = 16, max(brightest, 3 * gain)
    values |= {
        "microscope": faults | {"photons": photons, "quick": True},
        "colour_step": 0,
        "noise": between(rng, 0.15, 1) / photons,
        "saturation": EXPOSURE * brightest,
    }
    return Simulation.model_validate(values)


def _filling(rng: Generator, stained: bool) -> dict[str, Any]:
    """How brightness and hue vary along a neuron."""
    steady = not stained and rng.random() < STEADY_HUE
    return {
        "uneven": between(rng, 0.25, 0.65) if stained else between(rng, 0.15, 0.5),
        "beads": sometimes(rng, 0.85, 0.2, 0.7) if stained else sometimes(rng, 0.4, 0.1, 0.5),
        "gaps": sometimes(rng, GAPS, 0.003, 0.04),
        "thinning": sometimes(rng, 0.5, 0.2, 0.8),
        "hue_drift": sometimes(rng, 0.5, 0.003, 0.03) if steady else between(rng, 0.04, 0.3),
        "hue_gradient": 0 if steady else sometimes(rng, 0.55, 0.15, 0.6),
    }


def _optics(rng: Generator, field: Simulation) -> dict[str, Any]:
    pixel_um = field.voxel_size_um[2]
    skirt_um = max(between(rng, 1.2, 5), 3 * pixel_um)
    return {
        "fading": sometimes(rng, 0.65, 0.08, 0.5),
        "cross_talk": sometimes(rng, 0.55, 0.02, 0.15),
        "shift_voxels": sometimes(rng, 0.6, 0.1, 0.7),
        "halo": sometimes(rng, HALO, 0.1, 0.45),
        "halo_um": (skirt_um * between(rng, 1, 3), skirt_um, skirt_um),
        "aberration": rng.choice([-1, 1]) * sometimes(rng, 0.6, 0.6, 1.8),
        "stripes": sometimes(rng, STRIPES, 0.15, 0.6),
        "stripe_um": max(pixel_um * between(rng, 2, 8), 0.2),
        "stripe_axis": rng.choice(["x", "y"]).item(),
        "smoothing_voxels": sometimes(rng, SMOOTHED, 0.4, 0.9),
        "texture": between(rng, 0.2, 0.5),
    }


def _background(rng: Generator, stained: bool, dimmest: float) -> dict[str, float]:
    """Levels in photons, low enough to show a twig that gives `dimmest` photons."""
    # An even glow hides a twig only by its shot noise, and a texture by its own contrast.
    levels = {"haze": min(between(rng, 0.2, 5 if rng.random() < 0.8 else 40), (dimmest / 4) ** 2)}
    if stained:
        levels["autofluorescence"] = min(between(rng, 1, 12), 0.5 * dimmest)
        levels["dye_texture"] = min(sometimes(rng, 0.5, 0.3, 4), 0.15 * dimmest)
    if rng.random() < STEPS:
        levels[rng.choice(["tile_steps", "slice_steps"]).item()] = between(rng, 0.05, 0.3) * dimmest
    return levels


def _debris(rng: Generator, field: Simulation, stained: bool, peak: float) -> dict[str, Any]:
    faults = {
        "puncta": stained * sometimes(rng, 0.85, 15, 300),
        "debris_light": peak * between(rng, 0.5, 3),
    }
    if rng.random() < DEBRIS:
        # A small field has room for few clusters, and a vessel would fill it.
        room = min(max(field.size_um) / 100, 1)
        faults["lipofuscin"] = round(sometimes(rng, 0.85, 4, 50) * room)
        faults["vessels"] = int(rng.binomial(2, 0.5 * room))
    return faults


def _twig_peak(field: Simulation, how: Microscope) -> float:
    """About how much of its colour is left at the middle of a twig once it is blurred."""
    peak = 1 - how.halo
    for size_um, blur in zip(field.voxel_size_um[:2], how.blur_voxels[:2], strict=True):
        width = 2 * field.radius_um / size_um
        peak *= math.erf(0.9 * max(width, 1) / (8**0.5 * blur))
        peak *= min(width, 1) if how.partial_volume else 1
    return peak
