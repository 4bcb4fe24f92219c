import numpy as np
import pytest

from bbseg.paper.demix import demix
from bbseg.paper.luv import luv_features

RED, GREEN = np.array([0.8, 0.05, 0.1, 0]), np.array([0, 0.5, 0.05, 0.1])
BLUE = np.array([0, 0.1, 0.9, 0.3])
STAR = np.array([[0, 1], [2, 0], [0, 3], [4, 0]])


def owners(colours, edges=STAR, sizes=100):
    colours = np.array(colours)
    return demix(edges, colours, luv_features(colours), np.broadcast_to(sizes, len(colours)))


def test_a_crossing_goes_to_both_neurons_the_brighter_first():
    found = owners([RED + GREEN, GREEN, RED, GREEN, RED])
    assert found[0, 0] in (2, 4)
    assert found[0, 1] in (1, 3)
    assert (found[1:] == -1).all()


def test_the_best_pair_of_several_is_chosen():
    found = owners([RED + GREEN, BLUE, RED, GREEN], STAR[:3], sizes=[30, 900, 900, 900])
    assert found[0].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("middle", "size"),
    [(RED + GREEN + 0.6 * BLUE, 100), (RED + GREEN, 500), (RED + 0.05 * GREEN, 100)],
    ids=["a colour of its own", "too large", "like a neighbour"],
)
def test_other_supervoxels_are_left_alone(middle, size):
    assert (owners([middle, GREEN, RED, GREEN, RED], sizes=size) == -1).all()


def test_a_lone_speck_is_no_owner():
    assert (owners([RED + GREEN, RED, GREEN], STAR[:2], sizes=[30, 900, 5]) == -1).all()


def test_owners_are_never_mixed_themselves():
    rng = np.random.default_rng(0)
    colours = rng.random((400, 2))  # with two channels, nearly anything is a mixture
    edges = np.unique(np.sort(rng.integers(0, 400, (900, 2)), axis=1), axis=0)
    found = owners(colours, edges[edges[:, 0] != edges[:, 1]])
    mixed = found[:, 0] >= 0
    assert mixed.sum() > 10
    assert not mixed[found[mixed]].any()


def test_no_edges():
    assert owners([RED], np.empty((0, 2), int)).tolist() == [[-1, -1]]
