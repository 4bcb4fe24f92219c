"""The two passes over the reference blocks: hard thresholding, then Wiener filtering."""

import numpy as np

from bbseg.jit import compiled
from bbseg.voxels.bm4d.background import find_background
from bbseg.voxels.bm4d.cube import LANES, SIDE, deposit, zeros
from bbseg.voxels.bm4d.groups import (
    GROUP,
    aggregate,
    find_mirror,
    match,
    reflect,
    shrink,
    transform,
)

STEP = 3
P = np.array([3, 3, 2.7, 3.0, 6, 1.0, 2, 3, 1.0, 2.0, 1, 0, 0, 0])


def filter_stack(image, origin):
    lattice = tuple(
        np.unique(np.arange(-(start % STEP), n, STEP).clip(0, n - SIDE))
        for start, n in zip(origin, image.shape[1:], strict=True)
    )
    empty, level = find_background(image, lattice)
    guide = image
    for wiener in (False, True):
        sums, weights = np.zeros(image.shape, np.float32), np.zeros(image.shape[1:], np.float32)
        _filter(
            image, guide, wiener, lattice, empty, level, sums, weights,
            np.empty((2, len(image), GROUP, LANES), np.float32),
            np.empty(GROUP, np.intp), np.empty(GROUP, np.float32),
            np.empty((min(int(P[6]), len(image) - 1), len(image))), P,
        )  # fmt: skip
        guide = np.divide(sums, weights, out=sums)
    return guide


@compiled(_nrt=False)
def _filter(
    image, guide, wiener, lattice, empty, level, sums, weights, spectra, members, distances,
    mirrors, p,
):  # fmt: skip
    channels, _, height, width = image.shape
    spectrum, pilot = spectra[0], spectra[1 if wiener else 0]
    limit = LANES * channels * (p[9] if wiener else p[4])
    for k, z in enumerate(lattice[0]):
        for j, y in enumerate(lattice[1]):
            for i, x in enumerate(lattice[2]):
                if empty[k, j, i]:
                    corner = (z * height + y) * width + x
                    weight = p[10] / channels
                    for c in range(channels):
                        block = zeros() + weight * level[c, k, j, i]
                        deposit(sums, c * weights.size + corner, block)
                    deposit(weights, corner, zeros() + weight)
                    continue
                size = match(guide, z, y, x, limit, members, distances, spectrum, p)
                transform(image, members, size, spectrum)
                if wiener:
                    transform(guide, members, size, pilot)
                for n in range(len(mirrors)):
                    find_mirror(pilot, n, size, mirrors[n], p)
                    reflect(spectrum, size, mirrors[n])
                    if wiener:
                        reflect(pilot, size, mirrors[n])
                weight = shrink(spectrum, pilot, size, wiener, p)
                for n in range(len(mirrors) - 1, -1, -1):
                    reflect(spectrum, size, mirrors[n])
                aggregate(spectrum, members, size, weight, sums, weights)
