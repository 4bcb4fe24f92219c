"""The next level of a pyramid, over cells whose (z, y, x) sides, `step`, are 1 or 2."""

import numpy as np

from bbseg.grid import Grid, Shape
from bbseg.jit import compiled
from bbseg.kernels.half_floats import RUN


def mean_value(image: np.ndarray, step: Shape) -> np.ndarray:
    """Of a (c, z, y, x) image. Odd edges are repeated, and whole numbers are rounded."""
    found = np.empty((len(image), *Grid(image.shape[1:], step).counts), image.dtype)
    sums = np.empty(image.shape[3] + 1, np.result_type(image.dtype, np.float32))
    _mean(np.ascontiguousarray(image), *step, image.dtype.kind != "f", sums, found)
    return found


@compiled()
def _mean(
    image: np.ndarray,
    deep: int,
    high: int,
    wide: int,
    whole: bool,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Along an axis that is not halved, a voxel is added to itself."""
    (depth, height, width), kind = image.shape[1:], sums.dtype.type
    for c, k, j in np.ndindex(out.shape[:3]):
        front, back = image[c, k * deep], image[c, min(k * deep + deep, depth) - 1]
        upper, lower = j * high, min(j * high + high, height) - 1
        p, q, r, s, line = front[upper], back[upper], front[lower], back[lower], out[c, k, j]
        for i in range(width):
            sums[i] = ((kind(p[i]) + kind(q[i])) + (kind(r[i]) + kind(s[i]))) * kind(0.125)
        sums[width] = sums[width - 1]
        for i in range(len(line)):
            mean = sums[2 * i] + sums[2 * i + 1] if wide > 1 else sums[i] + sums[i]
            line[i] = np.rint(mean) if whole else mean


def commonest_label(labels: np.ndarray, step: Shape) -> np.ndarray:
    """Background wins only a cell that holds nothing else, so a thin neurite stays whole."""
    found = np.zeros(Grid(labels.shape, step).counts, labels.dtype)
    _commonest(np.ascontiguousarray(labels), *step, found)
    return found


@compiled()
def _commonest(labels: np.ndarray, deep: int, high: int, wide: int, found: np.ndarray) -> None:
    (depth, height, width), cell = labels.shape, np.zeros(9, labels.dtype)
    for z, y in np.ndindex(depth, height):
        line, out = labels[z, y], found[z // deep, y // high]
        for first in range(0, width, RUN):
            run, lit = line[first : first + RUN], False
            for x in range(len(run)):
                lit |= run[x] != 0
            for x in range(first, first + len(run) * lit):
                if line[x] and not out[x >> (wide - 1)]:
                    # An earlier plane of this cell was empty, or it would have a label.
                    count, most, left = 0, 0, x & -wide
                    for k in range(z, min((z | (deep - 1)) + 1, depth)):
                        for j in range(y & -high, min((y | (high - 1)) + 1, height)):
                            for i in range(left, min(left + wide, width)):
                                cell[count] = labels[k, j, i]
                                count += cell[count] != 0
                    for n in range(count):
                        votes = 0
                        for other in range(n, count):
                            votes += cell[other] == cell[n]
                        if votes > most:
                            out[x >> (wide - 1)], most = cell[n], votes
