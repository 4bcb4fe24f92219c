import numpy as np
import pytest
from scipy import ndimage

from bbseg.supervoxels.somata.bodies import distinct, find_somata, halved

SHAPE, MIDDLE, SIDES = (40, 64, 64), (20, 32, 32), np.ones(3)
# The width of thin neurites, in a copy of the light that is halved once, and in the light itself.
COARSE, FINE = 1.3, 2.6


def ellipsoid(radii, centre=MIDDLE, turn=0.0):
    z, y, x = np.indices(SHAPE) - np.reshape(centre, (3, 1, 1, 1))
    y, x = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
    return (z / radii[0]) ** 2 + (y / radii[1]) ** 2 + (x / radii[2]) ** 2 < 1


def somata_in(mask, thin, light=50):
    image = ndimage.gaussian_filter(mask * float(light), 0.6)[None].astype(np.float16)
    return distinct(find_somata(image, halved(image, SIDES), SIDES, 2.25, thin))


@pytest.mark.parametrize(
    ("radii", "turn"),
    [((7, 7, 7), 0), ((1.6, 7, 8), 0), ((6, 5, 11.5), 0.6), ((13, 6, 6), 0)],
    ids=["round", "flat for want of a voxel size", "spindle", "drawn out by blur"],
)
def test_a_soma_is_found_with_its_shape(radii, turn):
    found = somata_in(ellipsoid(radii, turn=turn) | ellipsoid((1, 1, 99), turn=turn), COARSE)
    assert len(found.centre) == 1 and np.abs(found.centre - MIDDLE).max() < 1
    assert np.allclose(np.linalg.eigvalsh(found.axes[0]), sorted(radii), atol=0.9)


def test_a_hollow_soma_is_found():
    assert len(somata_in(ellipsoid((8, 8, 8)) & ~ellipsoid((6, 6, 6)), FINE).centre) == 1


def test_a_large_soma_that_the_field_cuts_is_found():
    assert len(somata_in(ellipsoid((8, 8, 8), (20, 1, 32)), COARSE).centre) == 1


@pytest.mark.parametrize(
    "mask",
    [
        ellipsoid((6, 6, 999), turn=0.3),
        ellipsoid((1.6, 6, 999), turn=0.3),
        ellipsoid((999, 6, 6)),
        ellipsoid((24, 5, 5)),
    ],
    ids=["in the slice", "flat", "along z", "swollen along z"],
)
def test_a_thick_dendrite_is_no_soma(mask):
    assert not len(somata_in(mask, COARSE).centre)


def test_a_loop_of_neurites_in_a_single_slice_is_no_soma():
    disc, counts = ellipsoid((99, 7, 7))[20:21], []
    for mask in (disc, disc & ~ellipsoid((99, 5, 5))[20:21]):
        image = ndimage.gaussian_filter(mask * 50.0, 0.6)[None].astype(np.float16)
        found = find_somata(image, halved(image, SIDES), SIDES, 2.25, COARSE, planar=True)
        counts.append(len(distinct(found).centre))
    assert counts == [1, 0]


def test_an_oval_is_a_soma_only_if_it_is_far_wider_than_a_bouton():
    oval = ellipsoid((5, 4.5, 9.5))
    assert [len(somata_in(oval, thin).centre) for thin in (FINE, COARSE)] == [0, 1]


def test_an_arbor_that_is_seen_from_afar_is_no_soma():
    body = ellipsoid((3, 7, 7))
    assert [len(somata_in(body, FINE / 16, light).centre) for light in (5, 50)] == [0, 1]
