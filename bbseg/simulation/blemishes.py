"""What a stack holds besides neurons: glowing tissue, debris, steps, padding and stains.

Each is a function of the place alone, and so the same whichever block it is computed for.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from bbseg.grid import Block, Grid
from bbseg.simulation.scene import BLEMISHES, stream
from bbseg.simulation.settings import Microscope, Simulation

TEXTURE, TISSUE, TINT, PUNCTA, TILES, SLICES, STAIN, BLOTCHES, DYES, STRIPES = range(10)
TEXTURE_UM, BLOTCH_UM, TISSUE_UM = 1.2, 8.0, 25.0
TILE_VOXELS = 75
PUNCTA_BOX = (64, 128, 128)
CLUMPS = 0.04  # the share of the puncta that are clumps
DYE_TEXTURE_SPREAD = 0.6
STRIPE_LENGTH_UM = 300.0
BRIGHTEST_STRIPE = 1.6  # shadows can be deep, but little light is focused between them


def waves(
    rng: np.random.Generator, block: Block, settings: Simulation, scale_um: ArrayLike, count: int
) -> np.ndarray:
    """A smooth random field of variance count / 8, with features `scale_um` wide on each axis."""
    scales = np.broadcast_to(scale_um, 3).tolist()
    sides = zip(block.start, block.stop, settings.voxel_size_um, scales, strict=True)
    z, y, x = (
        np.cos(
            np.outer(np.arange(start, stop) * size_um / scale, rng.normal(size=count))
            + rng.uniform(0, 2 * np.pi, count)
        ).astype(np.float32)
        for start, stop, size_um, scale in sides
    )
    return np.asarray((z[:, None] * y) @ x.T)


def _field(block: Block, settings: Simulation, key: int, scale_um: ArrayLike) -> np.ndarray:
    return waves(stream(settings, BLEMISHES, key), block, settings, scale_um, 72) / 3


def autofluorescence(
    block: Block, settings: Simulation, how: Microscope, channel: int
) -> np.ndarray:
    """Light of one colour, with a texture, that ends where the tissue does."""
    tint = stream(settings, BLEMISHES, TINT, channel).uniform(0.4, 1.6)
    return _tissue_glow(block, settings, how) * np.float32(how.autofluorescence * tint)


@lru_cache(maxsize=1)  # a block's channels are made one after another
def _tissue_glow(block: Block, settings: Simulation, how: Microscope) -> np.ndarray:
    wide = _field(block, settings, TISSUE, TISSUE_UM)
    fine, blotches = (
        _field(block, settings, TEXTURE, TEXTURE_UM),
        _field(block, settings, BLOTCHES, BLOTCH_UM),
    )
    light = np.exp(how.texture * (fine + blotches))
    return np.asarray(light * (2.5 + 3 * wide).clip(0, 1))


def dye_texture(block: Block, settings: Simulation, how: Microscope, channel: int) -> np.ndarray:
    """Dye that stuck to the tissue, in a pattern that no other channel shares."""
    rng = stream(settings, BLEMISHES, DYES, channel)
    pattern = waves(rng, block, settings, TEXTURE_UM * rng.uniform(0.7, 3), 32) / 2
    return np.asarray(
        np.exp(DYE_TEXTURE_SPREAD * pattern) * (how.dye_texture * rng.uniform(0.4, 1.6))
    )


@lru_cache(maxsize=1)
def stripes(block: Block, settings: Simulation, how: Microscope) -> np.ndarray:
    """The brightness of a light sheet that casts shadows, alike in every channel."""
    scales = [how.stripe_um] * 3
    scales["zyx".index(how.stripe_axis)] = STRIPE_LENGTH_UM
    return np.exp(how.stripes * _field(block, settings, STRIPES, scales)).clip(0, BRIGHTEST_STRIPE)


def add_puncta(
    light: np.ndarray, box: Block, settings: Simulation, how: Microscope, channel: int
) -> None:
    """Add specks and clumps of one dye to the `light` of `box`, before it is blurred."""
    for part in Grid(settings.shape, PUNCTA_BOX).covering(
        np.subtract(box.start, 3), np.add(box.stop, 3)
    ):
        rng = stream(settings, BLEMISHES, PUNCTA, channel, part.index)
        count = rng.poisson(how.puncta * np.prod(part.shape) / 1e6)
        voxels, amounts = (
            rng.integers(part.start, part.stop, (count, 3)),
            rng.lognormal(-1, 1, count),
        )
        clumps = rng.random(count) < CLUMPS
        grains = rng.normal(0, rng.uniform(0.7, 1.8, (clumps.sum(), 1, 3)), (clumps.sum(), 200, 3))
        grains = voxels[clumps, None] + np.rint(grains).clip(-3, 3).astype(int)
        voxels = np.concatenate([voxels, grains.reshape(-1, 3)]) - box.start
        amounts = np.concatenate([amounts, np.repeat(amounts[clumps] / 10, 200)])
        inside = ((voxels >= 0) & (voxels < box.shape)).all(axis=1)
        np.add.at(light, tuple(voxels[inside].T), amounts[inside].astype(np.float32))


def steps(block: Block, settings: Simulation, how: Microscope) -> np.ndarray:
    """Background that differs from tile to tile and from slice to slice."""
    depth, *sides = settings.shape
    tiles = stream(settings, BLEMISHES, TILES).random([1 + side // TILE_VOXELS for side in sides])
    slices = stream(settings, BLEMISHES, SLICES).random(depth)
    z, y, x = np.ogrid[block.region]
    light = how.tile_steps * tiles[y // TILE_VOXELS, x // TILE_VOXELS] + how.slice_steps * slices[z]
    return np.asarray(light, np.float32)


def padding(block: Block, settings: Simulation, how: Microscope) -> np.ndarray:
    """The voxels without data: a border, and a wedge such as deskewing leaves."""
    z, y, x = np.ogrid[block.region]
    return np.asarray(
        (y < how.padding_voxels) | (x < how.padding_voxels * (z + 1) / settings.shape[0])
    )


def counterstain(block: Block, settings: Simulation, how: Microscope) -> np.ndarray:
    """The light of a channel that labels no neurons."""
    if how.counterstain == "nuclei":
        return 0.02 + (4 * _field(block, settings, STAIN, 2.5) - 5).clip(0, 0.8)
    texture = _field(block, settings, STAIN, TEXTURE_UM)
    if how.counterstain == "transmitted":
        return 1.2 + 0.08 * texture
    inside = (1.5 + 3 * _field(block, settings, TISSUE, TISSUE_UM)).clip(0, 1)
    return np.asarray(0.02 + 0.6 * inside * np.exp(0.25 * texture))
