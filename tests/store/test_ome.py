import numpy as np
import pytest
from scipy.spatial.distance import pdist

from bbseg.grid import Geometry, level_factors
from bbseg.store.ome import image_metadata, neuron_colours


def geometry(shape, size_um):
    return Geometry(shape, size_um, (10.0, 0.0, 0.0), ("a",), (64, 64, 64))


@pytest.mark.parametrize(
    ("shape", "size_um", "factors"),
    [
        ((100, 128, 128), (1, 1, 1), [(1, 1, 1)]),
        ((1, 300, 300), (0.1, 1, 1), [(1, 1, 1), (1, 2, 2), (1, 4, 4)]),
        ((200, 1000, 1000), (2, 0.5, 0.5), [(1, 1, 1), (1, 2, 2), (1, 4, 4), (2, 8, 8)]),
    ],
)
def test_levels_tend_towards_cubic_voxels(shape, size_um, factors):
    assert level_factors(geometry(shape, size_um)) == factors


def test_a_coarse_voxel_is_centred_on_those_it_covers():
    ome = image_metadata(geometry((200, 200, 200), (2, 2, 2)), [{}])
    scale, shift = ome["multiscales"][0]["datasets"][1]["coordinateTransformations"]
    assert scale["scale"] == [1, 4, 4, 4] and shift["translation"] == [0, 11, 1, 1]


def test_colours_are_fixed_bright_and_apart():
    colours = neuron_colours(np.arange(16))
    assert colours.dtype == np.uint8 and not colours[0].any()
    assert np.array_equal(neuron_colours([9, 3]), colours[[9, 3]])
    assert colours[1:].max(axis=1).min() > 170 and pdist(colours[1:].astype(float)).min() > 60
    assert neuron_colours([]).shape == (0, 3)
