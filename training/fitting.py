"""Fitting one network to sampled cases."""

import warnings

import numpy as np
from sampling import Samples
from scipy.linalg import block_diag
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

from bbseg.graph.neurons.network import Network

HIDDEN = (64, 32)
# Growing batches settle the weights as a falling learning rate would.
BATCHES = (512, 512, 512, 1024, 1024, 1024, 2048, 2048, 4096, 8192)
MOST_ROWS = 300_000  # for each size of batch
# The weights decay by this over the number of cases, less if targets are graded. This and the
# noise were chosen on stacks that were held out.
DECAY, GRADED_DECAY = 150.0, 10.0
# In deviations of each input, with many cases and with few. Facts of the whole stack are blurred
# most, or a network would learn to recognise each training stack by them.
NOISE, NOISE_OF_FEW, TRAIT_NOISE = 0.1, 0.3, 0.5


def fit(samples: Samples, seed: int) -> Network:
    rng, (names, values, targets, costs, _) = np.random.default_rng(seed), samples
    some = values[:: 1 + len(values) // 50_000]
    limits = np.quantile(some, [0.001, 0.999], axis=0).astype(np.float32)
    some = some.clip(*limits)
    mean, scale = some.mean(axis=0), some.std(axis=0) + np.float32(1e-3)
    values = np.ascontiguousarray((values.clip(*limits) - mean) / scale)
    count = min(5 * len(values), MOST_ROWS)
    usual = NOISE if count == MOST_ROWS else NOISE_OF_FEW
    blur = np.array([TRAIT_NOISE if name.startswith("stack_") else usual for name in names])
    noise = blur.astype(np.float32) * rng.standard_normal((count, len(names)), np.float32)
    graded = len(np.unique(targets)) > 2
    model = MLPClassifier(HIDDEN, learning_rate_init=4e-3, shuffle=False, random_state=seed)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for batch in BATCHES:
            rows = rng.choice(len(values), count, p=costs / costs.sum())
            outcomes = rng.random(count) < targets[rows]
            model.set_params(
                batch_size=batch, alpha=(GRADED_DECAY if graded else DECAY) / len(values) * batch
            )
            model.partial_fit(values[rows] + noise, outcomes, classes=[False, True])
    weights, biases = list(model.coefs_), list(model.intercepts_)
    weights[0] = weights[0] / scale[:, None]
    biases[0] = biases[0] - mean @ weights[0]
    return Network(np.array(names), limits, tuple(weights), tuple(biases))


def averaged(members: list[Network]) -> Network:
    """One wider network that gives the mean of their log odds."""
    first, middle, last = zip(*(member.weights for member in members), strict=True)
    *hidden, final = zip(*(member.biases for member in members), strict=True)
    weights = np.hstack(first), block_diag(*middle), np.vstack(last) / len(members)
    biases = *map(np.concatenate, hidden), np.mean(final, axis=0)
    return Network(members[0].names, members[0].limits, weights, biases)
