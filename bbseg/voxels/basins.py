"""Cutting a denoised block into basins: the first supervoxels, small and of one colour."""

import numpy as np
from scipy import ndimage

from bbseg.config import Supervoxels
from bbseg.grid import Region
from bbseg.kernels.groups import best_rows, count_of, sums
from bbseg.voxels.contacts import contacts
from bbseg.voxels.foreground import beyond_glow, on_crest
from bbseg.voxels.neighbours import STEPS, cloud_of, colours_at, connected_regions, painted
from bbseg.voxels.subdivision import subdivide
from bbseg.voxels.topology import warp
from bbseg.voxels.watershed import topographic_map, watershed

HALO = 6


def basins(
    image: np.ndarray,
    contrast: np.ndarray,
    somata: np.ndarray,
    core: Region,
    threshold: float,
    how: Supervoxels,
    least_divided: int,
) -> np.ndarray:
    """Label the `core` of the (c, z, y, x) `image` from 1. Each of the labelled `somata` is one."""
    lit = foreground = contrast > threshold
    if how.glow:
        kept = beyond_glow(cloud_of(lit), colours_at(image, lit), how.glow, threshold)
        low = np.unravel_index(np.flatnonzero(lit)[~kept], lit.shape)
        kept[~kept] = on_crest(contrast, np.column_stack(low))
        foreground = painted(lit, kept)
    if how.basins == "foreground":
        labels = _peak_basins(image, foreground & (somata == 0), how.flooding)
    else:
        labels = _basins(image, np.ones_like(lit), lit, how.flooding)
        labels[lit & ~foreground] = 0
        attach_bridges(labels, warp(foreground, labels > 0, contrast), image)

    mask = (labels[core] > 0) & (somata[core] == 0)
    cloud, colours = cloud_of(mask), colours_at(image[:, *core], mask)
    regions = connected_regions(cloud, labels[core][mask])
    if how.hue_range:
        hues = colours / np.linalg.norm(colours, axis=1, keepdims=True).clip(1e-9)
        regions = subdivide(cloud, regions, hues, how.hue_range, least_divided)
    if how.channel_range:
        regions = subdivide(cloud, regions, colours, how.channel_range, least_divided)
    labels, inside = painted(mask, regions + 1), somata[core] > 0
    labels[inside] = count_of(regions) + 1 + np.unique(somata[core][inside], return_inverse=True)[1]
    return labels


def _peak_basins(image: np.ndarray, mask: np.ndarray, depth: float) -> np.ndarray:
    """A basin around each peak of the light, so that it spans its neurite from side to side."""
    cloud, colours = cloud_of(mask), colours_at(image, mask)
    light = np.linalg.norm(colours, axis=1)
    height = np.ceil(light.max(initial=0) / depth) * depth - light
    return painted(mask, watershed(cloud, height, colours, depth) + 1)


def _basins(image: np.ndarray, mask: np.ndarray, lit: np.ndarray, depth: float) -> np.ndarray:
    """The watershed of `mask`. Mostly dark basins are background: the largest may be a soma."""
    cloud, colours = cloud_of(mask), colours_at(image, mask)
    basins = watershed(cloud, topographic_map(cloud, colours), colours, depth)
    votes = sums(basins, np.where(lit[mask], 1.0, -1.0), count_of(basins))
    return painted(mask, np.where(votes[basins] > 0, basins + 1, 0).astype(np.int32))


def attach_bridges(labels: np.ndarray, warped: np.ndarray, image: np.ndarray) -> None:
    """Give each unlabelled region of `warped` to the touching label nearest in colour, if any."""
    known = count_of(labels)
    bridges, count = ndimage.label(warped & (labels == 0), np.ones((3, 3, 3)))
    mask = (labels > 0) | (bridges > 0)
    regions = np.where(labels > 0, labels, bridges + known - 1)[mask]
    colours = sums(regions, colours_at(image, mask), known + count)
    colours /= np.bincount(regions, minlength=known + count).clip(1)[:, None]
    pairs = contacts(mask, regions, np.zeros(len(regions)), regions >= known, STEPS)[0]
    apart = np.linalg.norm(colours[pairs[:, 0]] - colours[pairs[:, 1]], axis=1)
    bridge, neighbour = pairs[best_rows(pairs[:, 0], -apart)].T
    lookup = np.concatenate([np.arange(known), np.zeros(count, int)])
    lookup[bridge] = neighbour
    labels[mask] = lookup[regions]
