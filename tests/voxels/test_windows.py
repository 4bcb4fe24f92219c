import numpy as np
import pytest
from scipy import ndimage

from bbseg.voxels.windows import sliding


@pytest.mark.parametrize("window", [(1, 3, 3), (3, 4, 7), (2, 27, 1)])
def test_extremes_are_those_of_scipy(window):
    values = np.random.default_rng(0).normal(size=(4, 11, 19))
    for extreme, same in (np.minimum, ndimage.minimum_filter), (np.maximum, ndimage.maximum_filter):
        np.testing.assert_array_equal(sliding(extreme, values, window), same(values, window))
