"""A red cell with two forks. One branch goes on too dimly to be labelled, through a green fibre."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

import bbseg

SHAPE, SIZE_UM = (24, 104, 168), (1.0, 0.5, 0.5)
SOMA, FORK, UPPER_FORK = (12, 48, 24), (12, 48, 64), (12, 30, 90)
UPPER, MIDDLE, LOWER = (12, 10, 118), (12, 44, 122), (12, 76, 100)
DIM = [LOWER, (12, 88, 116), (12, 88, 134), (12, 76, 152)]
GREEN = [(12, 60, 134), (12, 102, 134)]


def line(*corners):
    """Points a quarter of a voxel apart or less."""
    return np.vstack([np.linspace(a, b, 200) for a, b in pairwise(corners)])


def _filled(points, radius_um):
    empty = np.ones(SHAPE, bool)
    empty[*np.rint(points).astype(int).T] = False
    return ndimage.distance_transform_edt(empty, SIZE_UM) <= radius_um


def stack(second_soma=None):
    arbor = np.vstack([line(SOMA, FORK, UPPER_FORK, UPPER), line(UPPER_FORK, MIDDLE)])
    red = _filled(np.vstack([arbor, line(FORK, LOWER)]), 0.6)
    red |= _filled([SOMA, second_soma or SOMA], 5)
    light = np.multiply.outer([40, 4, 4], np.maximum(red, 0.15 * _filled(line(*DIM), 0.6)))
    light += np.multiply.outer([4, 40, 4], _filled(line(*GREEN), 0.6))
    light = ndimage.gaussian_filter(light, (0, 0.5, 0.7, 0.7))
    return (light + np.random.default_rng(0).normal(50, 1, light.shape)).astype(np.float32)


def segment(path, **options):
    config = {"supervoxels": {"threshold": 8}}
    return bbseg.segment(stack(), path, voxel_size=SIZE_UM, config=config, **options)


def towards(start, stop, voxels=8):
    way = np.subtract(stop, start)
    return tuple(np.rint(start + voxels * way / np.linalg.norm(way)).astype(int).tolist())
