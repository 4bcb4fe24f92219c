from collections import Counter

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from bbseg.errors import BbsegError
from bbseg.grid import Grid
from bbseg.simulation.scoring import adjusted_rand, score
from bbseg.simulation.truth import Truth

SHAPE = (9, 20, 40)


def lines(*rows, shape=SHAPE, block=(4, 7, 16)):
    """Truth with a one-voxel neuron along x at each (z, y)."""
    voxel = np.array([(z, y, x) for z, y in rows for x in range(shape[2])])
    neuron = np.repeat(np.arange(1, len(rows) + 1), shape[2])
    table = {"voxel": voxel, "neuron": neuron, "centre": np.ones(len(voxel), bool)}
    return Truth(Grid(shape, block), table)


TWO = lines((4, 6), (4, 14))


def test_the_truth_under_other_names_is_perfect():
    scores = score(np.array([0, 2**63 + 1, 7], np.uint64)[TWO.labels], TWO)
    assert (scores.ari, scores.ari_all, scores.f1, scores.stray) == (1, 1, 1, 0)
    assert [match.label for match in scores.matches] == [2**63 + 1, 7]


def test_no_labels_score_nothing():
    scores = score(np.zeros(SHAPE, np.uint8), TWO)
    assert (scores.ari, scores.ari_all, scores.f1, scores.labels, scores.neurons) == (0, 0, 0, 0, 2)


@pytest.mark.parametrize(("step", "recall"), [(1, 1), (2, 0)])
def test_recall_has_one_voxel_of_slack(step, recall):
    assert score(np.roll(TWO.labels, (step, step), (0, 1)), TWO).matches[0].recall == recall


@pytest.mark.parametrize(("step", "precision"), [(2, 1), (3, 0.5)])
def test_precision_has_two_voxels_of_slack(step, precision):
    labels = TWO.labels + np.roll(TWO.labels, (-step, step), (0, 1))
    assert score(labels, TWO).matches[0].precision == precision


def test_a_merge_serves_only_one_neuron():
    scores = score(TWO.labels.clip(0, 1), TWO)
    assert sorted(match.f1 for match in scores.matches) == pytest.approx([0, 2 / 3])
    assert scores.f1 == pytest.approx(1 / 3)


def test_the_smaller_part_of_a_split_is_stray():
    labels = TWO.labels
    labels[4, 6, 30:] = 3
    scores = score(labels, TWO)
    assert (scores.matches[0].label, scores.matches[0].recall) == (1, 31 / 40)
    assert (scores.stray, scores.labels) == (10 / 80, 3)


def test_rand_indices_match_scikit_learn_without_the_shared_voxels():
    truth = lines((4, 6), (4, 14), (4, 14), (0, 0))
    rng = np.random.default_rng(0)
    labels = np.where(rng.random(SHAPE) < 0.05, rng.integers(0, 5, SHAPE), truth.labels)
    scores, sole = score(labels, truth), ~truth.shared
    assert truth.shared.sum() == 40
    for value, counted in ((scores.ari_all, sole), (scores.ari, sole & (labels > 0))):
        assert value == pytest.approx(adjusted_rand_score(truth.labels[counted], labels[counted]))


def test_blocks_add_up_to_the_whole_with_many_neurons():
    rows = [(z, y) for z in range(0, 9, 2) for y in range(0, 20, 2)]
    whole, cut = lines(*rows, block=SHAPE), lines(*rows)
    assert score(whole.labels, whole).f1 == 1
    labels = np.random.default_rng(0).integers(0, 60, SHAPE)
    assert score(labels, cut) == score(labels, whole)


def test_a_trillion_voxels_do_not_overflow():
    # In the limit, pairs together in both are 30% of all, and in each alone 50% and 52%.
    table = Counter({(0, 0): 4 * 10**11, (0, 1): 10**11, (1, 0): 2 * 10**11, (1, 1): 3 * 10**11})
    assert adjusted_rand(table) == pytest.approx((0.30 - 0.26) / (0.51 - 0.26), abs=1e-9)


def test_labels_of_another_shape_are_refused():
    with pytest.raises(BbsegError, match=r"\(9, 20, 39\)"):
        score(np.zeros((9, 20, 39), int), TWO)
