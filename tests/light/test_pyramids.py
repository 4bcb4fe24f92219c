import numpy as np
import pytest
from fake_result import paint_result
from scipy import ndimage

from bbseg.light.copying.shrinking import commonest_label, mean_value
from bbseg.proofreading.repaint import repaint
from bbseg.workers.runner import Runner

HALVE = (2, 2, 2)


def test_the_commonest_label_wins_and_background_never_does():
    cells = [[0] * 8, [0] * 7 + [5], [9, 2, 2, 0, 0, 0, 0, 0], [2**32 - 1] * 5 + [1] * 3]
    labels = np.hstack([np.reshape(cell, HALVE) for cell in cells]).astype(np.uint32)
    assert commonest_label(labels, HALVE).ravel().tolist() == [0, 5, 2, 2**32 - 1]


def test_a_thin_neurite_stays_in_one_piece():
    labels, along = np.zeros((41, 41, 41), np.uint32), np.arange(41)
    labels[along, along // 2, 40 - along] = 7
    coarse = commonest_label(commonest_label(labels, HALVE), HALVE)
    assert set(np.unique(coarse)) == {0, 7}
    assert ndimage.label(coarse, np.ones((3, 3, 3)))[1] == 1


def test_means_do_not_overflow_or_darken_odd_edges():
    image = np.array([[[[255, 253, 200]]]], np.uint8)
    assert mean_value(image, (1, 1, 2)).ravel().tolist() == [254, 200]


@pytest.mark.parametrize("step", [HALVE, (1, 2, 2), (2, 1, 1)])
def test_each_cell_gets_its_own_mean_and_commonest_label(step):
    rng = np.random.default_rng(0)
    image = rng.normal(0, 50, (1, 5, 7, 71)).astype(np.float32)
    labels = (rng.integers(1, 4, (5, 7, 71)) * (rng.random((5, 7, 71)) < 0.4)).astype(np.uint32)
    means, commonest = mean_value(image, step)[0], commonest_label(labels, step)
    for cell in np.ndindex(means.shape):
        box = tuple(slice(k * side, (k + 1) * side) for k, side in zip(cell, step, strict=True))
        votes = np.bincount(labels[box].ravel(), minlength=4) * [0, 1, 1, 1]
        assert means[cell] == pytest.approx(image[0][box].mean(), abs=1e-4)
        assert votes[commonest[cell]] == votes.max() and bool(commonest[cell]) == votes.any()


def test_blockwise_levels_equal_whole_ones_before_and_after_a_change(tmp_path):
    rng = np.random.default_rng(0)
    image = rng.integers(0, 4000, (2, 7, 21, 301), np.uint16)
    labels = rng.integers(0, 4, image.shape[1:], np.uint32)
    labels[2:5, 14:18, 120:130] = 4
    store = paint_result(tmp_path, labels, image=image, block=(5, 16, 63))

    def level_two(name):
        return store.root.array(f"{name}2")[...]

    def twice(reduce, values):
        return reduce(reduce(values, HALVE), HALVE)

    assert np.array_equal(level_two(""), twice(mean_value, image))
    assert np.array_equal(level_two("labels/supervoxels/"), twice(commonest_label, labels))
    row = store.supervoxels().rows(np.array([4]))
    store.supervoxels().change(row | {"neuron": np.array([9])})
    repaint(Runner(), store, row["start"], row["stop"])
    neuron = np.array([0, 1, 2, 3, 9])
    assert np.array_equal(level_two("labels/neurons/"), neuron[twice(commonest_label, labels)])
