"""The truth of the stacks that benchmarks/real_stacks.py scores."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import tifffile

from bbseg.simulation.scoring import score


def test_each_neuron_of_a_sum_is_marked_where_its_light_is(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    cases = import_module("real_cases")
    cell = np.zeros((12, 24, 24), np.uint8)
    cell[2:7, 3:8, 5:10] = cell[4, 5, 10:22] = cell[4, 8:14, 7] = 200  # like none of its mirrors
    with_stranger = cell.copy()
    with_stranger[10, 21, 2:20] = 200
    others = np.full((10, 20, 20), 18, np.uint8)
    others[7, 4, 3:12] = 100
    (tmp_path / "real").mkdir()
    tifffile.imwrite(tmp_path / cases.CELL, with_stranger)
    tifffile.imwrite(tmp_path / cases.STELLATE, others)

    stack = cases.CASES["crowds"].build(tmp_path, np.random.default_rng(0))

    labels, brightest = stack.truth.labels, stack.image.max(axis=0)
    assert np.bincount(labels.ravel())[1:].tolist() == [np.count_nonzero(cell)] * 3
    np.testing.assert_array_equal(labels > 0, brightest > 1500)
    # The three stellate stacks shine but are no known neuron, and the stranger is gone.
    assert np.count_nonzero((labels == 0) & (brightest > 200)) == 3 * 9
    assert {stack.image[:, labels == n].mean(axis=1).argmax() for n in (1, 2, 3)} == {0, 1, 2}
    perfect, joined = score(labels, stack.truth), score(labels.clip(0, 1), stack.truth)
    assert (perfect.neurons, perfect.f1) == (3, 1)
    assert joined.f1 == pytest.approx(1 / 6)  # one match, with a precision of a third
