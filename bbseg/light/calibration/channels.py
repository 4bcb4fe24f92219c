"""Which channels label no neurons: empty ones, transmitted light, masks and counterstains."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from bbseg.grid import TILE
from bbseg.kernels.groups import sums
from bbseg.kernels.windows import sliding, smoothed
from bbseg.light.calibration.markers import repeats, shows_only_spots
from bbseg.light.calibration.noise import STANDS_OUT, Noise, contrast_of
from bbseg.light.calibration.survey import Cells, quantiles

CONSTANT = "is constant"
MASK = "has only two values, like a mask or an alpha channel"
EMPTY = "shows nothing above its noise and texture, like an unused channel or transmitted light"
BROAD = "is bright throughout the tissue, like a neuropil stain or transmitted light"
UNCLEAR = "is bright in places, but shows no neurites there"
ROUND = "shows only round bodies, like a nuclear stain"
SPOTS = "shows only scattered spots, like a synaptic marker"
REPEATED = "only repeats another, as in grey that is saved as RGB"
MARKERS = (ROUND, SPOTS)

FEWEST_OBJECT_CELLS = 3
# In deviations: light above this is well clear of the noise.
CLEAR = 10.0
# A stain or an uneven background fills more than this share of the cells, and one neuron less.
WIDESPREAD = 0.15
# A stack with no more values in any channel is a drawing, in which two values are no mask.
FEW_VALUES = 8
FEWEST_NUCLEI = 4
# What is narrower than this share of a channel's bodies is thin, as is all under so many voxels.
THIN_SHARE, THIN_VOXELS = 0.3, 4
# The share of the lit area that is thin: at most this in nuclei, at least that in neurons.
THIN_IN_NUCLEI, THIN_IN_NEURONS = 0.12, 0.25
# A surface faces its rarest way this often for each time that it faces the next: a ball's 1, a
# straight tube's 0. Above this it is round.
ROUNDNESS = 0.25
# The share of the lit voxels that are in tubes: at most this in nuclei, at least that in neurons.
TUBES_IN_NUCLEI, TUBES_IN_NEURONS = 0.44, 0.65
# Voxels are lit from these shares of the brightest. A soma can outshine its dendrites 100-fold.
BRIGHT, DIM = 0.3, 0.005


def object_counts(cells: Cells) -> np.ndarray:
    """For each channel, in how many cells there is even a faint object."""
    return np.asarray((contrast_of(cells) > 2).reshape(len(cells.peak), -1).sum(axis=1))


def richest_tiles(tiles: np.ndarray, richness: np.ndarray, most: int) -> np.ndarray:
    """Which of the numbered `tiles` to measure, by their (tiles, c) `richness`.

    The `most` that are richest in all, and each channel's richest, or a sparse dye would be missed.
    """
    overall = np.lexsort((tiles, -richness.sum(axis=1)))
    return np.union1d(overall[:most], overall[richness[overall].argmax(axis=0)])


def constant_channels(noise: Noise) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(noise.sigma == 0).tolist(), CONSTANT)


def left_out_warning(name: str, why: str) -> str:
    said = f"Channel '{name}' {why}, so it is left out."
    if why in (CONSTANT, REPEATED):
        return said
    if why == EMPTY:
        return f"{said} To use it all the same, name it in --channels."
    return (
        f"{said} If it is a dye, the neurons that only it shows are lost: look at it, and if so "
        "run again with it and the other dyes named in --channels."
    )


def other_channels(
    cells: Cells,
    objects: np.ndarray,
    noise: Noise,
    tiles: list[np.ndarray],
    voxel_size_um: tuple[float, ...],
) -> dict[int, str]:
    """Why each such channel is no neuron label. Only constant ones can be all of them.

    `cells` are a sample, `objects` are the `object_counts` of all, and `tiles` are rich ones.
    Only the voxel's proportions count, so expanded tissue may be given at either of its sizes.
    """
    constant = constant_channels(noise)
    found = dict.fromkeys(np.flatnonzero(_broad(cells, noise)).tolist(), BROAD)
    clear = ((cells.level + cells.peak - noise.level[:, None]) * noise.gain[:, None] > CLEAR).sum(1)
    # A large, smooth body stands out in no cell, but it does from the rest of the stack.
    body = (clear >= FEWEST_OBJECT_CELLS) & (clear < WIDESPREAD * (cells.data > 0).sum(axis=1))
    for c in np.flatnonzero((objects < FEWEST_OBJECT_CELLS) & ~noise.cut & ~body).tolist():
        found[c] = found.get(c, UNCLEAR) if clear[c] else EMPTY
    values = [max(len(np.unique(tile[c])) for tile in tiles) for c in range(len(objects))]
    if max(values) > FEW_VALUES and not noise.cut.all():
        found |= {c: MASK for c, count in enumerate(values) if count == 2}
    found |= constant
    left = [c for c in range(len(objects)) if c not in found]
    if not left:
        return constant
    if len(left) > 1:
        found |= dict.fromkeys(repeats(tiles, left), REPEATED)
        left = [c for c in left if c not in found]
    if len(left) > 1:
        smooth = [ndimage.uniform_filter(noise.signal(tile)[left], (1, 1, 3, 3)) for tile in tiles]
        channels = [[tile[k] for tile in smooth] for k in range(len(left))]
        found |= {left[k]: ROUND for k in _nuclear(channels, voxel_size_um)}
        spotted = [c for c, own in zip(left, channels, strict=True) if shows_only_spots(own)]
        if set(left) - {*spotted, *found}:
            found |= dict.fromkeys(spotted, SPOTS)
    return dict(sorted(found.items()))


def _broad(cells: Cells, noise: Noise) -> np.ndarray:
    """Channels whose brightest structures are hardly more than their usual texture or level."""
    if noise.packed:
        return np.zeros(len(noise.sigma), bool)
    tissue = (contrast_of(cells) > STANDS_OUT).any(axis=0)
    if not tissue.any():
        return np.zeros(len(noise.sigma), bool)
    glows = cells.level - quantiles(cells.level, (0.01,))[0][:, None]
    usual, roughness, grain, glow = (
        quantiles(column[:, tissue], (0.5,))[0]
        for column in (cells.peak, cells.roughness, cells.grain, glows)
    )
    top = quantiles(cells.peak, (0.999,))[0]
    flat = (top < 5 * np.maximum(usual, glow)) & (usual < 2 * np.fmax(roughness, grain))
    # A thick dendrite or a soma is flat too, and may be most of what stands out.
    common = quantiles(np.maximum(cells.roughness, glows), (1 - WIDESPREAD,))[0]
    flat &= common > np.maximum(roughness, glow) / 2
    # So is a faint dye, but it has no more texture or glow than the others.
    coarseness = np.maximum(roughness, glow) / np.fmax(grain, noise.sigma / 20).clip(1e-30)
    return np.asarray(~noise.cut & flat & (coarseness > 1.5 * np.fmin.reduce(coarseness)))


def _nuclear(channels: list[list[np.ndarray]], voxel_size_um: tuple[float, ...]) -> Iterator[int]:
    """The channels that show several round bodies and nothing else, while another has neurites."""
    masks = [_lit(tiles, BRIGHT) for tiles in channels]
    bodies_in = functools.cache(lambda c: _bodies(masks[c], voxel_size_um))
    for c, lit in enumerate(masks):
        side = max(round(THIN_SHARE * _width(lit)), THIN_VOXELS)
        if _thin_share(lit, side) > THIN_IN_NUCLEI:
            continue
        if _thin_share(_lit(channels[c], DIM), side) > THIN_IN_NUCLEI:
            continue
        bodies, tubes = bodies_in(c)
        if (
            bodies >= FEWEST_NUCLEI
            and tubes < TUBES_IN_NUCLEI
            and any(
                _thin_share(other, side) > THIN_IN_NEURONS or bodies_in(k)[1] > TUBES_IN_NEURONS
                for k, other in enumerate(masks)
            )
        ):
            yield c


def _lit(tiles: list[np.ndarray], share: float) -> list[np.ndarray]:
    """Masks of the light above a share of the brightest, in the tiles that have any."""
    some = np.concatenate([tile.ravel()[::7] for tile in tiles])
    limit = max(STANDS_OUT, share * np.quantile(some, 0.999))
    return [tile > limit for tile in tiles if tile.max() > limit]


def _width(masks: list[np.ndarray]) -> float:
    """In voxels: the diameter of discs that have the slices' ratio of area to outline."""
    outline = sum(np.count_nonzero(np.diff(mask, axis=axis)) for mask in masks for axis in (1, 2))
    return min(16 / np.pi * sum(map(np.count_nonzero, masks)) / max(outline, 1), TILE[2])


def _thin_share(masks: list[np.ndarray], side: int) -> float:
    """Of the area seen from above, since by volume one soma outweighs all its dendrites."""
    lit = thin = 0
    for mask in masks:
        cores = sliding(np.minimum, mask, (1, side, side))
        covered = sliding(np.maximum, cores, (5, 2 * side + 1, 2 * side + 1))
        lit, thin = lit + mask.any(axis=0).sum(), thin + (mask & ~covered).any(axis=0).sum()
    return thin / max(lit, 1)


def _bodies(masks: list[np.ndarray], voxel_size_um: tuple[float, ...]) -> tuple[float, float]:
    """The count of round bodies, and the share of the lit voxels that are in tubes instead.

    No part of a tube faces along it. Tubes that bend or cross face all ways together, so each
    body is judged in boxes of its width. Even a part that a box cuts off tells which it is.
    """
    volumes, tubular, shares = [], [], []
    sides = _width(masks) * voxel_size_um[2] / np.array(voxel_size_um)
    for mask in masks:
        axes = np.flatnonzero(np.array(mask.shape) > 1).tolist()
        smooth = smoothed(mask, (1.5, 1.5, 1.5), 4)
        normals = np.stack([np.gradient(smooth, voxel_size_um[a], axis=a) for a in axes], axis=-1)
        labels = ndimage.label(mask)[0]
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            body = labels[box] == label
            volumes.append(body.sum())
            tubular.append(_tube_voxels(body, normals[box][body], sides))
            cuts = sum(box[a].start == 0 or box[a].stop == mask.shape[a] for a in axes)
            shares.append(0.5**cuts)  # the other parts are in other tiles
    volume, tube = np.array(volumes), np.array(tubular)
    # Crumbs around a body are no further bodies.
    whole = (tube < volume / 2) & (volume > volume @ volume / max(volume.sum(), 1) / 30)
    return float(np.dot(shares, whole)), float(tube.sum() / max(volume.sum(), 1))


def _tube_voxels(body: np.ndarray, normals: np.ndarray, sides: np.ndarray) -> int:
    """How many voxels of a `body` lie in boxes of about these `sides` where it is not round."""
    counts = np.rint(body.shape / sides).clip(1).astype(int)
    boxes = np.ravel_multi_index((np.argwhere(body) * counts // body.shape).T, counts)
    facing = sums(
        boxes, np.einsum("ni,nj->nij", normals, normals).reshape(len(boxes), -1), counts.prod()
    )
    ways = np.linalg.eigvalsh(facing.reshape(-1, *2 * normals.shape[1:]))
    return int((ways[:, 0] < ROUNDNESS * ways[:, :2][:, -1])[boxes].sum())
