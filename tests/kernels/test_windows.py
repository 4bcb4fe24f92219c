"""The filters over windows give what SciPy's do."""

import numpy as np
import pytest
from scipy import ndimage

from bbseg.kernels.windows import opened_planes, sliding, smoothed

VALUES = np.random.default_rng(0).random((2, 5, 30, 41), np.float32)


def test_smoothing_is_gaussian_also_along_an_axis_that_is_shorter_than_the_window():
    expected = ndimage.gaussian_filter(VALUES, (0, 3, 0.5, 2), truncate=2.5)
    np.testing.assert_allclose(smoothed(VALUES, (3, 0.5, 2), 2.5), expected, atol=1e-6)


@pytest.mark.parametrize("window", [(3, 3), (1, 7), (9, 5)])
def test_an_opening_ignores_what_is_not_finite(window):
    planes = VALUES[0].copy()
    planes[:, ::4, ::3], planes[:, 12:, 20:] = np.inf, np.nan
    known = np.where(np.isfinite(planes), planes, np.inf)
    least = ndimage.minimum_filter(known, (1, *window), mode="nearest")
    least[np.isinf(least)] = -np.inf
    expected = ndimage.maximum_filter(least, (1, *window), mode="nearest")
    expected[np.isinf(expected)] = np.nan
    assert np.isnan(expected).any()
    np.testing.assert_array_equal(opened_planes(planes, *window, 0, 0), expected)


@pytest.mark.parametrize("window", [(1, 3, 3), (3, 4, 7), (2, 27, 1)])
def test_extremes_are_those_of_scipy(window):
    values = np.random.default_rng(0).normal(size=(4, 11, 19))
    for extreme, same in (np.minimum, ndimage.minimum_filter), (np.maximum, ndimage.maximum_filter):
        np.testing.assert_array_equal(sliding(extreme, values, window), same(values, window))
