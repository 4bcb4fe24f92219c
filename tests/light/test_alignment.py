import numpy as np
import pytest
from coloured_fibres import SHAPE, fibres
from scipy import ndimage

from bbseg.grid import Grid
from bbseg.light.calibration.alignment import apply_shifts, displacements, estimate_shifts, halo


def estimated(stack):
    blocks = list(Grid(stack.shape[1:], (32, 64, 64)))
    depths = [(block.start[0] + block.stop[0] - 1) / 2 for block in blocks]
    return np.nan_to_num(estimate_shifts([stack[:, *block.region] for block in blocks], depths))


def one_shifted(shift, channels=3):
    shifts = np.zeros((channels, 4))
    shifts[1] = shift
    return shifts


@pytest.mark.parametrize(
    "shift", [(0.3, -0.3, 0.3, 0), (2, -2, 0, 0), (-3.5, 1.3, 4, 0), (-0.5, 0, 1, 0.05)]
)
def test_shifts_are_recovered_though_fibres_differ_in_colour(shift):
    shifts = one_shifted(shift)
    found = estimated(fibres(shifts))
    assert np.abs(displacements(found - shifts, np.array([0, SHAPE[0]]))).max() < 0.15


def test_a_dead_channel_keeps_its_place_and_hides_no_shift():
    shifts = one_shifted((0, 2, 0, 0), channels=6)
    stack = fibres(shifts)
    stack[2] = 0
    np.testing.assert_allclose(estimated(stack), shifts, atol=0.1)


def test_a_single_slice_is_aligned_in_its_plane():
    shifts = one_shifted((0, 1.5, -0.5, 0))
    found = estimated(fibres(shifts, (1, 192, 192)))
    np.testing.assert_allclose(found, shifts, atol=0.15)
    assert not found[:, [0, 3]].any()


def packed_cells():
    """Every voxel belongs to a cell, and every cell has one of three dyes."""
    rng = np.random.default_rng(0)
    nearest = ndimage.distance_transform_edt(rng.random(SHAPE) > 0.01, return_indices=True)[1]
    dyes = rng.integers(3, size=SHAPE)[tuple(nearest)]
    return 20 * (dyes == np.arange(3)[:, None, None, None]) + rng.normal(size=(3, *SHAPE))


NO_EVIDENCE = {
    "aligned": lambda: fibres(np.zeros((4, 4))),
    "noise": lambda: np.random.default_rng(0).normal(size=(3, *SHAPE)),
    "blank": lambda: np.zeros((3, *SHAPE)),
    "unrelated": lambda: np.concatenate([fibres(np.zeros((1, 4)), seed=s) for s in range(3)]),
    "packed cells": packed_cells,
    "one channel": lambda: fibres(np.zeros((1, 4))),
    "tiny": lambda: np.random.default_rng(0).normal(size=(2, 1, 3, 2)),
}


@pytest.mark.parametrize("case", NO_EVIDENCE)
def test_without_evidence_nothing_is_shifted(case):
    assert not estimated(NO_EVIDENCE[case]().astype(np.float32)).any()


def neighbours(seed, pairs, offset=None):
    """Pairs of straight neurites, one in each channel, 2.5 to 5 voxels apart or at `offset`."""
    rng = np.random.default_rng(seed)
    stack = rng.standard_normal((2, *SHAPE), np.float32)
    places = np.moveaxis(np.indices(SHAPE, np.float32), 0, -1)
    for _ in range(pairs):
        along = rng.normal(size=3) * [0.3, 0.5, 1]
        along /= np.linalg.norm(along)
        aside = np.cross(along, rng.normal(size=3))
        aside *= rng.uniform(2.5, 5) / np.linalg.norm(aside)
        point = rng.uniform(0.25, 0.75, 3) * SHAPE
        points = (point, point + (aside if offset is None else offset))
        for channel, through in zip(stack, points, strict=True):
            apart = places - through.astype(np.float32)
            channel += 20 * np.exp(((apart @ along) ** 2 - (apart**2).sum(axis=-1)) / 3)
    return stack


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("pairs", [1, 2, 6])
def test_neurites_that_run_side_by_side_are_no_shift(pairs, seed):
    assert not estimated(neighbours(seed, pairs)).any()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("pairs", "offset"), [(2, (0, 0.8, 0)), (8, (1, 3, -2))])
def test_a_shift_that_few_neurites_agree_on_is_found(pairs, offset, seed):
    found = estimated(neighbours(seed, pairs, offset))
    np.testing.assert_allclose(found[1] - found[0], (*offset, 0), atol=0.3)


def test_mirroring_and_the_order_of_channels_change_nothing():
    shifts = np.random.default_rng(0).uniform(-1, 1, (6, 4)) * [1, 1, 1, 0]
    stack, order = fibres(shifts), [3, 0, 4, 1, 5, 2]
    turned = estimated(stack[order, :, :, ::-1]) * [1, 1, -1, 1]
    np.testing.assert_allclose(turned, estimated(stack)[order], atol=1e-3)


def test_applying_shifts_undoes_them():
    shifts = one_shifted((-1.4, 2, 0.3, 0.04), channels=2)
    z, y, x = np.mgrid[:30, :20, :20].astype(np.float32)
    seen = np.stack([z + 2 * y - x, (z + 1.4) / 1.04 + 2 * (y - 2) - (x - 0.3)])
    aligned = apply_shifts(seen, shifts, 0)[:, 4:-4, 4:-4, 4:-4]
    np.testing.assert_allclose(aligned[1], aligned[0], atol=1e-4)


def test_blocks_with_the_halo_equal_the_whole():
    shifts = np.array([[0.4, -2.5, 0, 0.08], [0, 0, 1, 0], [-1.7, 0.2, -0.6, 0]])
    image = np.random.default_rng(0).integers(0, 255, (3, 30, 20, 20), np.uint8)
    whole = apply_shifts(image, shifts, 0)
    for block in Grid(image.shape[1:], (7, 9, 11)):
        outer = block.grown(halo(shifts, 30), image.shape[1:])
        part = apply_shifts(image[:, *outer.region], shifts, outer.start[0])
        np.testing.assert_array_equal(part[:, *block.within(outer)], whole[:, *block.region])


def test_no_shift_costs_nothing():
    image = np.ones((2, 3, 3, 3), np.float32)
    assert apply_shifts(image, np.zeros((2, 4)), 0) is image
    assert halo(np.zeros((2, 4)), 100) == (0, 0, 0)
