"""Deciding, voxel by voxel, between neurons that meet."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.mixing import mix_of_two
from bbseg.kernels.neighbours import Cloud

SWEEPS = 3
# What a neighbour's vote is worth, against half the squared colour distance over its variance.
VOTE = 0.05
# A voxel is shared if the lesser of two neurons gives this much of its light, and the two
# together leave under this share of what the better one alone does not explain.
LEAST_SHARE = 0.3
MOST_UNEXPLAINED = 0.3


def refine(
    cloud: Cloud,
    basins: np.ndarray,
    neurons: np.ndarray,
    references: np.ndarray,
    features: np.ndarray,
) -> np.ndarray:
    """Move voxels to a neighbouring basin whose neuron suits their colour and neighbours better.

    `basins` has each voxel's row in `neurons` (0 for none) and in `references`, its neuron's
    features. Voxel `features` stray by about 1 from their neuron's.
    """
    unsettled = _contested(cloud, neurons[basins])
    for _ in range(SWEEPS):
        basins, unsettled = _sweep(cloud, basins, neurons, references, features, unsettled)
    return basins


@compiled()
def _sweep(
    cloud: Cloud,
    basins: np.ndarray,
    neurons: np.ndarray,
    references: np.ndarray,
    features: np.ndarray,
    unsettled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Also marks the voxels that moved and their neighbours: only those can move next time."""
    # Every voxel sees the labels from before the sweep, so that order and seams do not matter.
    moved, stirred = basins.copy(), np.zeros(len(basins), np.bool_)
    rivals, votes = np.empty(27, np.int32), np.empty(27, np.int32)
    names, met, owners = np.empty(27, neurons.dtype), np.empty(27, np.uintp), neurons[basins]
    for row in np.flatnonzero(unsettled):
        place, own = cloud.places[row], owners[row]
        others, alike = _others(cloud, row, owners, met)
        rivals[0], names[0], votes[0], count = basins[row], own, 1 + alike * (own > 0), 1
        for n in range(others):
            owner = owners[met[n]]
            if owner:
                k = 1
                while k < count and names[k] != owner:
                    k += 1
                if k == count:
                    rivals[k], names[k], votes[k] = basins[met[n]], owner, 0
                    count += 1
                votes[k] += 1
        least = np.inf
        for k in range(count if count > 1 else 0):
            cost = -VOTE * votes[k]
            for c in range(features.shape[1]):
                cost += (features[row, c] - references[rivals[k], c]) ** 2 / 2
            if cost < least and names[k]:
                moved[row], least = rivals[k], cost
        if moved[row] != basins[row]:
            stirred[row] = True
            for step in cloud.steps:
                stirred[max(cloud.rows[place + step], 0)] = True
    return moved, stirred


@compiled(_nrt=False)
def _others(cloud: Cloud, row: int, owners: np.ndarray, met: np.ndarray) -> tuple[int, int]:
    """List in `met` the neighbours with another owner. Counts them, and the rest."""
    place, others, present = cloud.places[row], 0, 0
    for k in range(26):  # without a branch
        other = cloud.rows[np.uintp(place + cloud.steps[k])]
        met[others] = np.uintp(other if other >= 0 else row)
        others += owners[met[others]] != owners[row]
        present += other >= 0
    return others, present - others


@compiled()
def _contested(cloud: Cloud, owners: np.ndarray) -> np.ndarray:
    """Which voxels have a neighbour with another owner. Most have none, and this has no branch."""
    volume, found = np.zeros(len(cloud.rows), np.uint32), np.empty(len(owners), np.bool_)
    for row, place in enumerate(cloud.places):
        volume[np.uintp(place)] = owners[row] + 1
    for row, place in enumerate(cloud.places):
        own, others = volume[np.uintp(place)], False
        for k in range(26):
            other = volume[np.uintp(place + cloud.steps[k])]
            others |= (other != 0) & (other != own)
        found[row] = others
    return found


@compiled()
def second_basins(
    cloud: Cloud, basins: np.ndarray, neurons: np.ndarray, dyes: np.ndarray, colours: np.ndarray
) -> np.ndarray:
    """For each voxel, a neighbouring basin whose neuron shares it, or -1.

    `dyes` are the unit-length colours of the basins' neurons.
    """
    seconds = np.full(len(basins), -1, np.int32)
    owners, met, tried_for = neurons[basins], np.empty(27, np.uintp), np.full(len(neurons), -1)
    for row in np.flatnonzero(_contested(cloud, owners)):
        own, least = basins[row], np.inf
        for n in range(_others(cloud, row, owners, met)[0]):
            tried = basins[met[n]]
            if tried_for[tried] == row:
                continue
            tried_for[tried] = row
            mine, theirs, left = mix_of_two(colours[row], dyes[own], dyes[tried])
            if left < least and min(mine, theirs) > LEAST_SHARE * (mine + theirs):
                alone = mix_of_two(colours[row], dyes[own], dyes[own])[2]
                if left < MOST_UNEXPLAINED**2 * alone:
                    seconds[row], least = tried, left
    return seconds
