import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import euler_number

from bbseg.kernels.neighbours import STEPS
from bbseg.paper.warping import is_simple, warp


def betti(mask):
    """Components, tunnels and cavities."""
    padded = np.pad(mask, 1)
    components = ndimage.label(padded, np.ones((3, 3, 3)))[1]
    cavities = ndimage.label(~padded)[1] - 1
    return components, components + cavities - euler_number(padded, 3), cavities


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.1, 0.95), st.floats(0, 0.5))
def test_warping_keeps_components_tunnels_and_cavities(seed, density, kept):
    rng = np.random.default_rng(seed)
    mask = rng.random((7, 8, 9)) < density
    target = mask & (rng.random(mask.shape) < kept)
    warped = warp(mask, target, rng.random(mask.shape))
    assert betti(warped) == betti(mask)
    assert (target <= warped).all() and (warped <= mask).all()


def test_a_point_is_simple_only_if_its_removal_changes_nothing():
    rng = np.random.default_rng(0)
    verdicts = []
    for density in rng.uniform(0.1, 0.9, 300):
        cube = rng.random((3, 3, 3)) < density
        cube[1, 1, 1] = False
        around = int(cube[tuple((STEPS + 1).T)] @ (1 << np.arange(26)))
        # With its centre, the cube is one solid piece.
        verdicts.append((is_simple(around), betti(cube) == (1, 0, 0)))
    ours, expected = np.array(verdicts).T
    assert (ours == expected).all()
    assert 50 < ours.sum() < 250


def test_a_thick_bridge_shrinks_to_its_brightest_line():
    mask = np.ones((5, 5, 12), bool)
    target = mask.copy()
    target[:, :, 2:10] = False
    intensity = -np.hypot(*np.ogrid[-1:4, -3:2])[..., None] * np.ones(12)
    bridge = warp(mask, target, intensity)[:, :, 2:10]
    assert bridge.sum() == 8 and bridge[1, 3].all()


@pytest.mark.parametrize("around", [0, 2**26 - 1])
def test_isolated_and_interior_points_stay(around):
    assert not is_simple(around)
