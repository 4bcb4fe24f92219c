"""From the light of the neurons in a block to its pixel values."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bbseg.files.folder import Table
from bbseg.grid import Block, Grid, Shape, default_block
from bbseg.simulation import blemishes, debris, quick, skirts
from bbseg.simulation.scene import NOISE, OPTICS, stream
from bbseg.simulation.settings import Microscope, Simulation

EXPOSURE = 0.4  # under the microscope, colour 1 takes this share of the detector's range
HAZE_SCALE_UM = 20.0
BLUR_SIGMAS = 4
SCATTER_BLURS = 5


@dataclass(frozen=True)
class Optics:
    """The faults of one microscope, channel by channel."""

    mixing: np.ndarray  # (C, C): channel i sees mixing[i, j] of dye j
    shifts_voxels: np.ndarray  # (C, 3): what lies at p appears at p + shift, in the first slice
    shift_growth_voxels: np.ndarray  # (C,): added to the z shift by the last slice
    transmission: np.ndarray  # (C,): share of the light that is left at the last slice

    @classmethod
    def of(cls, settings: Simulation) -> "Optics":
        microscope, count = settings.microscope or Microscope(fading=0), settings.channels
        rng = stream(settings, OPTICS)
        shifts = rng.normal(size=(count, 3))
        shifts *= microscope.shift_voxels / np.linalg.norm(shifts, axis=1, keepdims=True)
        shifts[0] = 0
        return cls(
            mixing=np.eye(count) + microscope.cross_talk * np.eye(count, k=-1),
            shifts_voxels=shifts,
            shift_growth_voxels=np.linspace(0, microscope.shift_growth_voxels, count),
            transmission=(1 - microscope.fading) ** rng.uniform(0.6, 1.4, count),
        )


def grid_of(settings: Simulation) -> Grid:
    """Noise is seeded block by block, so the blocks depend on the settings alone."""
    return Grid(settings.shape, default_block(settings.shape, settings.channels))


def halo_of(settings: Simulation) -> Shape:
    """How far outside a block a voxel can be and still light it."""
    reach = _blur_reach(settings)
    if (microscope := settings.microscope) and microscope.halo:
        return tuple(
            np.ceil(reach + skirts.reach_voxels(settings, microscope)).astype(int).tolist()
        )
    return reach


def _blur_reach(settings: Simulation) -> Shape:
    """`halo_of`, but for the skirts."""
    if not (microscope := settings.microscope):
        return (0, 0, 0)
    shifts = microscope.shift_voxels + np.array([microscope.shift_growth_voxels, 0, 0])
    sides = zip(
        np.multiply(microscope.blur_voxels, SCATTER_BLURS if microscope.scatter else 1),
        shifts,
        strict=True,
    )
    return tuple(math.ceil(BLUR_SIGMAS * sigma) + math.ceil(shift) + 1 for sigma, shift in sides)


def expected_light(block: Block, voxels: Table, settings: Simulation, channel: int) -> np.ndarray:
    """The light that reaches one channel, in colour units, from `voxels` in and around a block."""
    optics, outer = Optics.of(settings), block.grown(_blur_reach(settings), settings.shape)
    places, seen = _seen_in(outer, voxels, optics.mixing[channel])
    light = np.zeros(outer.shape, np.float32)
    np.add.at(light, tuple((places - outer.start).T), seen)
    if not (microscope := settings.microscope):
        return light
    if microscope.counterstain and 0 < channel == settings.channels - 1:
        return blemishes.counterstain(block, settings, microscope)
    blemishes.add_puncta(light, outer, settings, microscope, channel)
    if microscope.lipofuscin or microscope.vessels:
        debris.add(light, outer, settings, microscope, channel)

    at = [np.arange(a, b) for a, b in zip(block.start, block.stop, strict=True)]
    depth = at[0] / max(settings.shape[0] - 1, 1)
    sources = [
        place - shift for place, shift in zip(at, optics.shifts_voxels[channel], strict=True)
    ]
    sources[0] -= optics.shift_growth_voxels[channel] * depth

    def blurred(light: np.ndarray, widening: float) -> np.ndarray:
        sigmas = np.multiply(microscope.blur_voxels, widening)
        axes = zip(sources, outer.start, outer.shape, sigmas, strict=True)
        matrices = [_blur_matrix(at - start, length, sigma) for at, start, length, sigma in axes]
        if microscope.quick:
            return quick.blurred(light, matrices)
        for weights in matrices:
            # Each product moves its axis to the end; after three they are in order again.
            light = np.tensordot(light, weights, axes=(0, 1))
        return light

    sharp = blurred(light, 1)
    light = (
        sharp + microscope.scatter * (blurred(light, SCATTER_BLURS) - sharp)
        if microscope.scatter
        else sharp
    )
    if microscope.halo:
        wide = block.grown(halo_of(settings), settings.shape)
        places, seen = _seen_in(wide, voxels, optics.mixing[channel])
        light *= 1 - microscope.halo
        if len(seen):
            light += skirts.spread(places, microscope.halo * seen, sources, settings, microscope)
    return _in_tissue(light, block, settings, microscope, channel)


def _seen_in(box: Block, voxels: Table, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) voxels in `box`, and their light in a channel that sees the dyes by `mixing`."""
    near = np.ones(len(voxels["voxel"]), bool)
    for along, start, stop in zip(voxels["voxel"].T, box.start, box.stop, strict=True):
        near &= (along >= start) & (along < stop)
    places, light = (voxels[name].compress(near, axis=0) for name in ("voxel", "light"))
    return places, (light @ mixing).astype(np.float32)


def _in_tissue(
    light: np.ndarray, block: Block, settings: Simulation, microscope: Microscope, channel: int
) -> np.ndarray:
    """Add the background to blurred `light`, and shade both."""
    if microscope.haze:
        haze = blemishes.waves(stream(settings, OPTICS, channel), block, settings, HAZE_SCALE_UM, 8)
        light += microscope.haze * np.exp(0.3 * haze)
    if microscope.autofluorescence:
        light += blemishes.autofluorescence(block, settings, microscope, channel)
    if microscope.dye_texture:
        light += blemishes.dye_texture(block, settings, microscope, channel)
    if microscope.stripes:
        light *= blemishes.stripes(block, settings, microscope)
    depth = np.arange(block.start[0], block.stop[0]) / max(settings.shape[0] - 1, 1)
    light *= (Optics.of(settings).transmission[channel] ** depth).astype(np.float32)[:, None, None]
    if microscope.tile_steps or microscope.slice_steps:
        light += blemishes.steps(block, settings, microscope)
    return light


def record(block: Block, light: np.ndarray, settings: Simulation, channel: int) -> np.ndarray:
    """`expected_light` with its noise, as uint16 pixel values."""
    rng = stream(settings, NOISE, block.index, channel)
    microscope, noisy = settings.microscope, _noisy(rng, light, settings)
    if microscope and microscope.smoothing_voxels:
        noisy = ndimage.gaussian_filter(noisy, (0, *[microscope.smoothing_voxels] * 2))
    values = np.rint(pixel_values(noisy, settings)).astype(np.uint16)
    if microscope and microscope.padding_voxels:
        values[blemishes.padding(block, settings, microscope)] = 0
    if microscope and microscope.mask_below:
        values[noisy < microscope.mask_below] = 0
    return values


def _noisy(rng: np.random.Generator, light: np.ndarray, settings: Simulation) -> np.ndarray:
    microscope = settings.microscope
    if microscope and microscope.quick:
        return quick.noisy(rng, light, microscope.photons, settings.white_noise)
    noisy = rng.standard_normal(light.shape, np.float32)
    noisy *= settings.white_noise
    for plane, expected in zip(noisy, light, strict=True):
        if microscope:
            plane += rng.poisson(microscope.photons * expected) / microscope.photons
        else:
            plane += expected
    return noisy


def pixel_values(light: np.ndarray, settings: Simulation) -> np.ndarray:
    """Saturate light and scale it: to 16 bits, or to a microscope's own above its offset."""
    if not settings.microscope:
        return (light * (65535 / settings.saturation)).clip(0, 65535)
    top = 2**settings.microscope.bits - 1
    gain = EXPOSURE * top / settings.saturation
    return (light * gain + settings.microscope.offset_counts * (top / 4095)).clip(0, top)


def _blur_matrix(sources: np.ndarray, length: int, sigma: float) -> np.ndarray:
    """Row i blurs a line of `length` voxels and reads it at the fractional place `sources[i]`."""
    reach = math.ceil(BLUR_SIGMAS * sigma)
    offsets = np.arange(-reach, reach + 1)
    bell = np.exp(-0.5 * (offsets / max(sigma, 1e-3)) ** 2)
    bell /= bell.sum()
    left = np.floor(sources).astype(int)[:, None]
    beyond = sources[:, None] - left
    rows = np.arange(len(sources))[:, None]
    matrix = np.zeros((len(sources), length), np.float32)
    np.add.at(matrix, (rows, (left + offsets).clip(0, length - 1)), (1 - beyond) * bell)
    np.add.at(matrix, (rows, (left + offsets + 1).clip(0, length - 1)), beyond * bell)
    return matrix
