"""A bilateral filter: each voxel becomes a mean of its like-coloured neighbours.

Likeness is judged in a slightly smoothed guide, in all channels together. So a bright neurite is
smoothed along itself only, and the background and a dim neurite all round. Opposite neighbours
are judged by their mean, so that an even slope, as in a halo, is smoothed too.
"""

import numpy as np

from bbseg.jit import compiled
from bbseg.light.denoising.cube import LANES, larger, load, store, total, zeros

HALO = 2
# The guide gives this weight to each of a voxel's two neighbours along each axis.
BLUR = 0.15
# A pair counts for nothing if its guide differs by this many deviations in each channel.
UNLIKE = 2.0
# Otherwise it counts this much for each axis along which it lies apart.
NEARNESS = 0.8
# In light under this a slope counts too, or the background beside a sharp edge would gain light.
BRIGHT = 5.0


def bilateral(image: np.ndarray, least: float) -> None:
    """Filter a C-contiguous float32 (c, z, y, x) image with noise of deviation 1, in place.

    Where the guide's light is no more than `least`, which is mostly, it is the result.
    """
    channels, _, height, width = image.shape
    row = width + 2 * HALO
    # Only the last few planes are held, padded and flat, so that they stay in the cache.
    size = (height + 2 * HALO) * row + LANES + 2
    planes, blurred, guides, out = (np.zeros((n, channels, size), "f4") for n in (4, 3, 3, 1))
    _filter(image, planes, blurred, guides, out[0], np.float32(least))


@compiled()
def _filter(
    image: np.ndarray,
    planes: np.ndarray,
    blurred: np.ndarray,
    guides: np.ndarray,
    out: np.ndarray,
    least: np.float32,
) -> None:
    channels, depth, height, width = image.shape
    row, last = width + 2 * HALO, depth - 1
    inner = row + 1, (height + 3) * row - 1
    for z in range(depth + 2):
        for c in range(channels):
            if z < depth:
                _pad(image[c, z], planes[z % 4, c])
                _blur_plane(planes[z % 4, c], row, *inner, blurred[z % 3, c])
            if 0 < z <= depth:
                k = z - 1
                above, below = blurred[max(k - 1, 0) % 3, c], blurred[min(z, last) % 3, c]
                own, guide = blurred[k % 3, c], guides[k % 3, c]
                for at in range(inner[0], inner[1], LANES):
                    outer = load(above, at) + load(below, at)
                    store(guide, at, outer * BLUR + load(own, at) * (1 - 2 * BLUR))
        if z >= 2:
            k = z - 2
            slices = max(k - 1, 0), k, min(k + 1, last)
            for at in range(HALO * row + HALO, (height + HALO) * row - HALO, LANES):
                _mean_of_like(planes, guides, slices, row, at, least, out)
            for c, y in np.ndindex(channels, height):
                source, line = out[c, (y + HALO) * row + HALO :], image[c, k, y]
                for x in range(width):
                    line[x] = source[x]


@compiled(_nrt=False)
def _pad(plane: np.ndarray, padded: np.ndarray) -> None:
    height, width = plane.shape
    for y in range(height + 2 * HALO):
        source, line = plane[min(max(y - HALO, 0), height - 1)], padded[y * (width + 2 * HALO) :]
        inside = line[HALO:]
        for x in range(width):
            inside[x] = source[x]
        for x in range(HALO):
            line[x], inside[width + x] = source[0], source[width - 1]


@compiled(_nrt=False)
def _blur_plane(plane: np.ndarray, row: int, first: int, stop: int, out: np.ndarray) -> None:
    for at in range(first, stop, LANES):
        sides = load(plane, at - 1) + load(plane, at + 1)
        sides = sides + load(plane, at - row) + load(plane, at + row)
        corners = load(plane, at - row - 1) + load(plane, at - row + 1)
        corners = corners + load(plane, at + row - 1) + load(plane, at + row + 1)
        own = 1 - 2 * BLUR
        store(out, at, load(plane, at) * own**2 + sides * (own * BLUR) + corners * BLUR**2)


@compiled(_nrt=False)
def _mean_of_like(
    planes: np.ndarray,
    guides: np.ndarray,
    slices: tuple[int, int, int],
    row: int,
    at: int,
    least: np.float32,
    out: np.ndarray,
) -> None:
    """For the LANES voxels from `at` in the middle one of three `slices`."""
    (channels, size), power = out.shape, zeros()
    own = slices[1] % 3 * channels * size + at
    for c in range(channels):
        light = larger(load(guides, own + c * size), zeros())
        power = power + light * light
    lit = power > least * abs(least)
    if total(lit) == 0:
        for c in range(channels):
            store(out, c * size + at, load(guides, own + c * size))
        return
    for c in range(channels):
        store(out, c * size + at, load(planes, (slices[1] % 4 * channels + c) * size + at))
    weights, scale = zeros() + 1, np.float32(1 / (channels * UNLIKE**2))
    dim = 0.5 / (1 + power * power * BRIGHT**-4)
    for n in range(13):
        step, front, back = (n // 3 % 3 - 1) * row + n % 3 - 1, slices[n // 9], slices[2 - n // 9]
        apart = zeros()
        for c in range(channels):
            one = load(guides, (front % 3 * channels + c) * size + at + step)
            other = load(guides, (back % 3 * channels + c) * size + at - step)
            bend, slope = (one + other) * 0.5 - load(guides, own + c * size), one - other
            apart = apart + bend * bend + dim * slope * slope
        like = larger(1 - apart * scale, zeros())
        weight = like * like * _NEAR[n]
        weights = weights + weight * 2
        for c in range(channels):
            pair = load(planes, (front % 4 * channels + c) * size + at + step)
            pair = pair + load(planes, (back % 4 * channels + c) * size + at - step)
            store(out, c * size + at, load(out, c * size + at) + weight * pair)
    for c in range(channels):
        mean, dark = load(out, c * size + at) / weights, load(guides, own + c * size)
        store(out, c * size + at, lit * mean + (1 - lit) * dark)


_NEAR = (NEARNESS ** np.abs(np.indices((3, 3, 3)) - 1).sum(axis=0)).ravel().astype("f4")
