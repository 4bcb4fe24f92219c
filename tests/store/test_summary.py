"""What kind of thing each label is."""

import numpy as np

from bbseg.store.summary import counted, summarise, totals


def test_a_label_is_a_neuron_a_cell_body_a_tangle_or_a_fragment():
    # Label 1 is a soma with a long neurite, and label 2 the same soma with a stub.
    table = {
        "neuron": np.array([1, 1, 2, 2, 3, 4]),
        "voxels": np.array([4000, 900, 4000, 90, 9000, 200]),
        "soma": np.array([1, 0, 1, 0, 0, 0], bool),
        "purity": np.array([0.9, 0.9, 0.9, 0.9, 0.3, 0.9]),
        "share": np.array([0.3, 0.6, 0.1, 0.1, 0.2, 0.1]),
        "confidence": np.ones(6),
        "colour": np.ones((6, 1)),
        "start": np.zeros((6, 3), int),
        "stop": np.outer([20, 100, 20, 25, 100, 30], [1, 1, 1]),
    }
    found = summarise(totals(table))
    assert found["kind"].tolist() == ["neuron", "cell body", "tangle", "fragment"]
    assert found["fragment"].tolist() == [False, True, True, True]


def test_kinds_are_counted_in_words():
    assert counted(np.array(["neuron"])) == "1 neuron"
    kinds = np.array(["fragment", "tangle", "fragment"])
    assert counted(kinds) == "0 neurons, 1 bundle or tangle and 2 loose fragments"
