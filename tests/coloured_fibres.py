"""Straight fibres of random colours, drawn exactly at any sub-voxel shift of each channel."""

import numpy as np

SHAPE = (64, 64, 128)


def fibres(shifts, shape=SHAPE, seed=0):
    """A (c, z, y, x) stack with noise of 1; `shifts` has a row (z, y, x, growth) a channel."""
    rng = np.random.default_rng(seed)
    stack = rng.standard_normal((len(shifts), *shape), np.float32)
    steps = np.arange(-60, 60, 0.5)[:, None]
    near = np.moveaxis(np.mgrid[-3:4, -3:4, -3:4], 0, -1).reshape(-1, 3)
    for _ in range(16):
        direction = rng.normal(size=3) * (np.array(shape) > 1)
        line = rng.random(3) * (np.array(shape) - 1) + steps * direction / np.linalg.norm(direction)
        for channel, shift, colour in zip(stack, shifts, rng.random(len(shifts)), strict=True):
            points = line + shift[:3] + np.outer(line[:, 0], [shift[3], 0, 0])
            voxels = np.rint(points).astype(int)[:, None] + near
            light = 5 * colour * np.exp(-((voxels - points[:, None]) ** 2).sum(axis=-1) / 2)
            inside = ((voxels >= 0) & (voxels < shape)).all(axis=-1)
            np.add.at(channel, tuple(voxels[inside].T), light[inside].astype(np.float32))
    return stack
