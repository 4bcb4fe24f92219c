"""Deciding, voxel by voxel, between neurons that meet."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.mixing import mix_of_two
from bbseg.voxels.neighbours import AHEAD, Cloud, foresee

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
    unsettled = np.ones(len(basins), bool)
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
    owners = neurons[basins]
    for row in np.flatnonzero(unsettled):
        place = cloud.places[row]
        foresee(cloud, cloud.rows, row + AHEAD)
        if _alone(cloud, place, owners, owners[row]):
            continue
        rivals[0], votes[0], count = basins[row], 1, 1
        for step in cloud.steps:
            other = cloud.rows[place + step]
            if other >= 0 and neurons[basins[other]]:
                k = 0
                while k < count and neurons[rivals[k]] != neurons[basins[other]]:
                    k += 1
                if k == count:
                    rivals[k], votes[k] = basins[other], 0
                    count += 1
                votes[k] += 1
        least = np.inf
        for k in range(count if count > 1 else 0):
            cost = -VOTE * votes[k]
            for c in range(features.shape[1]):
                cost += (features[row, c] - references[rivals[k], c]) ** 2 / 2
            if cost < least and neurons[rivals[k]]:
                moved[row], least = rivals[k], cost
        if moved[row] != basins[row]:
            stirred[row] = True
            for step in cloud.steps:
                stirred[max(cloud.rows[place + step], 0)] = True
    return moved, stirred


@compiled(_nrt=False)
def _alone(cloud: Cloud, place: int, owners: np.ndarray, own: int) -> bool:
    """Whether no neighbour has another owner. Most voxels are so, and this has no branch."""
    others = False
    for k in range(26):
        other = cloud.rows[np.uintp(place + cloud.steps[k])]
        others |= (other >= 0) & (owners[np.uintp(max(other, 0))] != own)
    return not others


@compiled()
def second_basins(
    cloud: Cloud, basins: np.ndarray, neurons: np.ndarray, dyes: np.ndarray, colours: np.ndarray
) -> np.ndarray:
    """For each voxel, a neighbouring basin whose neuron shares it, or -1.

    `dyes` are the unit-length colours of the basins' neurons.
    """
    seconds = np.full(len(basins), -1, np.int32)
    owners = neurons[basins]
    for row, place in enumerate(cloud.places):
        foresee(cloud, cloud.rows, row + AHEAD)
        if _alone(cloud, place, owners, owners[row]):
            continue
        own, tried, least = basins[row], -1, np.inf
        for step in cloud.steps:
            other = cloud.rows[place + step]
            if other < 0 or basins[other] == tried or neurons[basins[other]] == neurons[own]:
                continue
            tried = basins[other]
            mine, theirs, left = mix_of_two(colours[row], dyes[own], dyes[tried])
            if left < least and min(mine, theirs) > LEAST_SHARE * (mine + theirs):
                alone = mix_of_two(colours[row], dyes[own], dyes[own])[2]
                if left < MOST_UNEXPLAINED**2 * alone:
                    seconds[row], least = tried, left
    return seconds
