"""Three neurons, each of which is two separate fibres along x."""

import numpy as np

import bbseg

COLOURS = np.array([(9, 1, 1), (1, 9, 1), (1, 1, 9)])
ROWS = np.array([(6, 33), (15, 42), (24, 51)])
POINTS = [[(8, row, 20) for row in rows] for rows in ROWS.tolist()]
SIZE_UM = (1, 0.5, 0.5)


def stack():
    image = np.random.default_rng(0).normal(10, 0.5, (3, 16, 58, 64)).astype(np.float32)
    for colour, rows in zip(COLOURS, ROWS, strict=True):
        for row, stop in zip(rows, (60, 40), strict=True):
            image[:, 7:10, row - 1 : row + 2, 4:stop] += colour[:, None, None, None]
    return image


def segment(path, **options):
    return bbseg.segment(stack(), path, voxel_size=SIZE_UM, **options)
