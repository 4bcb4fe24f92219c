import numpy as np
import pytest
from scipy.optimize import nnls

from bbseg.kernels.mixing import mix_of_two


@pytest.mark.parametrize("channels", [2, 3, 18])
def test_agrees_with_scipy(channels):
    for target, a, b in np.random.default_rng(channels).uniform(-0.3, 1, (200, 3, channels)):
        weights, residual = nnls(np.stack([a, b], axis=1), target)
        assert mix_of_two(target, a, b) == pytest.approx((*weights, residual**2), abs=1e-7)


def test_parallel_and_black_colours_have_an_answer():
    red, black = np.array([1.0, 0]), np.zeros(2)
    assert mix_of_two(np.array([4.0, 1]), 2 * red, red) == (2, 0, 1)
    assert mix_of_two(red, black, red) == (0, 1, 0)
    assert mix_of_two(red, black, black) == (0, 0, 1)
