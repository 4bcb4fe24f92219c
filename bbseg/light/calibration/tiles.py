"""Small samples of a stack, for what cannot be told from its cells."""

import numpy as np

from bbseg.grid import TILE, Block, Grid, Shape


def sample_tiles(shape: Shape, most: int) -> list[Block]:
    """Up to `most` tiles from all over a stack, the same for any stack of this shape."""
    grid = Grid(shape, TILE)
    chosen = np.random.default_rng(0).choice(len(grid), min(most, len(grid)), replace=False)
    return [grid[index] for index in np.sort(chosen)]


def boxes(image: np.ndarray, box: Shape) -> np.ndarray:
    """(c, z, y, x) as (c, nz, ny, nx, voxels of a box), leaving out incomplete boxes."""
    bz, by, bx = (min(side, n) for side, n in zip(box, image.shape[1:], strict=True))
    c, nz, ny, nx = len(image), image.shape[1] // bz, image.shape[2] // by, image.shape[3] // bx
    cut = image[:, : nz * bz, : ny * by, : nx * bx].reshape(c, nz, bz, ny, by, nx, bx)
    return cut.transpose(0, 1, 3, 5, 2, 4, 6).reshape(c, nz, ny, nx, bz * by * bx)


def box_means(tiles: list[np.ndarray]) -> np.ndarray:
    """The (c, n) means of 2×2×2 boxes that are finite in all channels."""
    means = np.hstack([boxes(t, (2, 2, 2)).mean(-1).reshape(len(t), -1) for t in tiles])
    return np.asarray(means[:, np.isfinite(means).all(axis=0)])
