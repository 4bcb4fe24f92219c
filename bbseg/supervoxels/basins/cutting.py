"""Cutting a denoised block into basins: the first supervoxels, small and of one colour."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bbseg.config import Supervoxels
from bbseg.graph.colour.spread import unit
from bbseg.grid import Block
from bbseg.kernels.contacts import contacts
from bbseg.kernels.groups import best_rows, count_of, renumbered, sums
from bbseg.kernels.neighbours import (
    STEPS,
    Cloud,
    among,
    cloud_of,
    colours_at,
    connected_regions,
    painted,
    voxels_in,
)
from bbseg.kernels.vectors import lengths, within
from bbseg.paper.warping import warp
from bbseg.paper.watershed import topographic_map, watershed
from bbseg.supervoxels.basins.glow import beyond_glow, on_crest
from bbseg.supervoxels.basins.peaks import short_basins
from bbseg.supervoxels.basins.subdivision import subdivide

HALO = 6


class Basins(NamedTuple):
    """Of the foreground of a block."""

    voxels: np.ndarray  # (n, 3), in C order
    colours: np.ndarray  # (n, c)
    labels: np.ndarray  # (n,) from 0
    peaks: np.ndarray  # (k, 3) the brightest voxel of each basin, which may lie beyond the block


def basins(
    image: np.ndarray,
    contrast: np.ndarray,
    core: Block,
    threshold: float,
    how: Supervoxels,
    least_divided: int,
) -> Basins:
    """Within the box `core` of a float16 (c, z, y, x) `image`, and counted from its corner."""
    near = core.grown(HALO, contrast.shape)
    lit = contrast[near.region] > threshold
    cloud, voxels = cloud_of(lit), voxels_in(lit)
    voxels += near.start
    colours, kept = colours_at(image, voxels), np.ones(len(voxels), bool)
    if how.glow:
        kept = beyond_glow(cloud, colours, how.glow, threshold)
        kept[~kept] = on_crest(contrast, voxels.compress(~kept, axis=0))
    if how.basins == "foreground":
        cloud, voxels, colours = _only(kept, cloud, voxels, colours)
        regions = short_basins(cloud, voxels, colours, how.flooding)
    else:
        part, foreground = image[:, *near.region], painted(lit, kept)
        labels = _basins(part, lit, how.flooding)
        labels[lit & ~foreground] = 0
        attach_bridges(labels, warp(foreground, labels > 0, contrast[near.region].copy()), part)
        cloud, voxels, regions = cloud_of(labels > 0), voxels_in(labels > 0), labels[labels > 0]
        voxels += near.start
        colours, regions = colours_at(image, voxels), connected_regions(cloud, regions)

    own = within(voxels, core.start, core.stop)
    kept = (np.bincount(regions, own) > 0)[regions]
    cloud, voxels, colours = _only(kept, cloud, voxels, colours)
    regions, own = uniform(cloud, regions[kept], colours, threshold, how, least_divided), own[kept]
    peaks = voxels[best_rows(regions, lengths(colours))][np.bincount(regions, own) > 0]
    voxels, colours = voxels.compress(own, axis=0), colours.compress(own, axis=0)
    return Basins(voxels - core.start, colours, renumbered(regions[own]), peaks - core.start)


def uniform(
    cloud: Cloud,
    regions: np.ndarray,
    colours: np.ndarray,
    threshold: float,
    how: Supervoxels,
    least_divided: int,
) -> np.ndarray:
    """The connected regions divided until each is of one colour."""
    regions = renumbered(regions)
    if how.hue_range:
        # The hue of a faint voxel is mostly noise, so it is drawn towards its region's.
        usual = unit(sums(regions, colours, count_of(regions))).astype(np.float32)
        hues = unit(colours + threshold * usual.take(regions, axis=0))
        regions = subdivide(cloud, regions, hues, how.hue_range, least_divided)
    if how.channel_range:
        regions = subdivide(cloud, regions, colours, how.channel_range, least_divided)
    return np.asarray(regions)


def _only(
    kept: np.ndarray, cloud: Cloud, voxels: np.ndarray, colours: np.ndarray
) -> tuple[Cloud, np.ndarray, np.ndarray]:
    return among(cloud, kept), voxels.compress(kept, axis=0), colours.compress(kept, axis=0)


def _basins(image: np.ndarray, lit: np.ndarray, depth: float) -> np.ndarray:
    """The whole watershed. Mostly dark basins are background: the largest may be a soma."""
    mask = np.ones_like(lit)
    cloud, colours = cloud_of(mask), np.ascontiguousarray(image.reshape(len(image), -1).T, "f4")
    basins = watershed(cloud, topographic_map(cloud, colours), colours, depth)
    votes = sums(basins, np.where(lit[mask], 1.0, -1.0), count_of(basins))
    return painted(mask, np.where(votes[basins] > 0, basins + 1, 0).astype(np.int32))


def attach_bridges(labels: np.ndarray, warped: np.ndarray, image: np.ndarray) -> None:
    """Give each unlabelled region of `warped` to the touching label nearest in colour, if any."""
    known = count_of(labels)
    bridges, count = ndimage.label(warped & (labels == 0), np.ones((3, 3, 3)))
    mask = (labels > 0) | (bridges > 0)
    regions = np.where(labels > 0, labels, bridges + known - 1)[mask]
    colours = sums(regions, image[:, mask].T, known + count)
    colours /= np.bincount(regions, minlength=known + count).clip(1)[:, None]
    pairs = contacts(cloud_of(mask), regions, np.zeros(len(regions)), regions >= known, STEPS)[0]
    apart = np.linalg.norm(colours[pairs[:, 0]] - colours[pairs[:, 1]], axis=1)
    bridge, neighbour = pairs[best_rows(pairs[:, 0], -apart)].T
    lookup = np.concatenate([np.arange(known), np.zeros(count, int)])
    lookup[bridge] = neighbour
    labels[mask] = lookup[regions]
