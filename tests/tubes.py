"""Neurites drawn as tubes, and the trees that are traced in them."""

import numpy as np
import pytest

from bbseg.trees.trees import measure

SHAPE = (40, 64, 96)
Z, Y, X = np.indices(SHAPE)


def tube(start, stop, radius):
    along, offsets = np.subtract(stop, start), np.stack([Z, Y, X], axis=-1) - start
    share = np.clip(offsets @ along / max(along @ along, 1), 0, 1)
    return np.linalg.norm(offsets - share[..., None] * along, axis=-1) <= radius


def ball(centre, radius):
    return tube(centre, centre, radius)


def check(tree, length, branch_points=0, pieces=1):
    found = measure(tree)
    assert found["cable_length_um"] == pytest.approx(length, rel=0.1), found
    assert (found["branch_points"], found["pieces"]) == (branch_points, pieces), found
    assert (tree.parents < np.arange(len(tree.parents))).all()
    assert len(np.unique(tree.points.round(4), axis=0)) == len(tree.points)
